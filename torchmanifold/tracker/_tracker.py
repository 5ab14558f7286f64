"""`Tracker`, which measures a model from a plain training loop."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._errors import OptionError, check_count, progress_bar
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, Pooling
from torchmanifold.report import Measurement, Report
from torchmanifold.results import MOST_OVERLAP
from torchmanifold.tracker._failures import stopping_together
from torchmanifold.tracker._logging import flat_values
from torchmanifold.tracker._options import halves_for
from torchmanifold.tracker._own_pass import run_pass
from torchmanifold.tracker._pass import NO_BATCH, LoaderPass
from torchmanifold.tracker._recorder import Recorder


class Tracker:
    """Measures a model's layers whenever you ask, and keeps one report over epochs and splits.

    It leaves the model, the loader and the random generators as they were, so training does not change.

    Args:
        model: any module, also wrapped by `torch.compile`, DDP, FSDP, Fabric or accelerate. With None, the Tracker
            can only open a stored state.
        layers: names, globs (`"layer*"`), types (`nn.ReLU` or `"type:ReLU"`), one call of a module
            (`"relu:0"`), `"input"` or `"output"`. By default, the blocks and the classifier's input.
        analyses: names, such as `["glue", "knn"]`, or a mapping from names to options, as in `ManifoldMetric`. By
            default `glue`, `hebbian` and `local_fci`.
        output_dir: a path or an fsspec URL where `results.json`, `results.csv` and `report.html` are kept up to date.
        pooling: `"flatten"`, `"mean"`, `"cls"`, `"last"`, `"steps"` or `"pixels"` (every step or position is a
            point), or a function of the batch-first output. This and the next two also take a mapping from layer globs.
        select: a function from a layer's output to the tensor to use.
        batch_dim: the batch axis of the inputs, and of layers that cannot be checked.
        unpack: a function from a batch to `(inputs, labels)` or `(inputs, labels, latents)`.
        forward: a function `(model, batch)` that runs the model.
        repeats: measure with so many successive seeds, each with its own examples, classes, projection and draws.
        per_step: with `pooling="steps"`, also run every analysis at each time step.
        max_batches: the most batches that `measure` reads. An endless stream needs it.
        plots: when to draw the page: `"always"`, at the `"end"`, which is `finish`, or `"never"`.
        progress: show bars for work that takes over a second.
        distributed: under `torch.distributed`, all processes measure together. Pass False to measure on one alone.
        background: only sample in the loop, and have a worker process analyse, save and draw on the CPU. `measure`
            then returns no values: they come from `collect`, and after `finish` the report holds them all.
        sample_options: as in `ManifoldMetric`.

    Attributes:
        latest: the values of the last finished measurement, as `measure` returns them.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> tracker = Tracker(nn.Sequential(nn.Linear(200, 300), nn.ReLU()), ["1"], ["glue"])
    >>> tracker.measure([gaussian_manifolds()], epoch=0)["glue/separable_fraction/1"]
    1.0
    """

    def __init__(
        self,
        model: nn.Module | None,
        layers: Layers | None = None,
        analyses: Analyses | None = None,
        output_dir: str | os.PathLike[str] | None = None,
        *,
        pooling: Pooling | Mapping[str, Pooling] = "flatten",
        select: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
        batch_dim: int | Mapping[str, int] | None = None,
        unpack: Callable[[Any], Any] | None = None,
        forward: Callable[[Any, Any], Any] | None = None,
        repeats: int = 1,
        per_step: bool = False,
        max_batches: int | None = None,
        plots: str = "always",
        progress: bool = True,
        distributed: bool = True,
        background: bool = False,
        **sample_options: Any,
    ) -> None:
        self._recorder = Recorder(
            layers,
            analyses,
            output_dir,
            pooling=pooling,
            select=select,
            batch_dim=batch_dim,
            unpack=unpack,
            forward=forward,
            repeats=repeats,
            per_step=per_step,
            max_batches=max_batches,
            plots=plots,
            progress=progress,
            distributed=distributed,
            background=background,
            **sample_options,
        )
        self.latest: dict[str, float] = {}
        self._measured_times: set[tuple[str, int | None, int | None]] = set()
        self._uncollected: list[tuple[int | None, int | None, dict[str, float]]] = []
        if model is not None:  # without one, it can still open a stored state
            self._recorder.attach(model)
            self._recorder.start_worker()

    @property
    def report(self) -> Report:
        """Every measurement so far. One that is made in the background is there once it is finished."""
        self._recorder.receive()
        return self._recorder.report

    @report.setter
    def report(self, report: Report) -> None:
        self._recorder.receive(wait=True)
        self._recorder.report = report

    def measure(
        self,
        loader: Iterable[Any],
        epoch: int | None = 0,
        step: int | None = None,
        split: str = "val",
        *,
        metrics: Mapping[str, Any] | None = None,
        prefix: str = "",
    ) -> dict[str, float]:
        """Run the model on `loader` in evaluation mode, and return `{"<analysis>/<measure>/<layer>": value}`.

        Args:
            loader: any iterable of batches. Those that hold no row for the sample are skipped.
            epoch, step, split: where the report keeps the values. Use epoch −1 before training.
            metrics: the run's own numbers for that time, such as its accuracy, to be shown beside ours.
            prefix: put before every returned key, to keep splits apart in a logger.
        """
        one_pass = self._begin(loader, epoch, step, split)
        run_pass(one_pass, progress=self._shows_progress)
        return self._conclude(one_pass, epoch, step, metrics, prefix)

    def watch(
        self,
        loader: Iterable[Any],
        epoch: int | None = 0,
        step: int | None = None,
        split: str = "val",
        *,
        prefix: str = "",
    ) -> Iterator[Any]:
        """The batches of `loader`, for your own evaluation loop. When it ends, the values are in `latest`."""
        one_pass = self._begin(loader, epoch, step, split)
        self.latest = self.latest if self._recorder.background else {}
        try:
            for raw in loader:
                one_pass.watch_batch(raw)
                yield raw
                one_pass.finish_batch()
        except GeneratorExit:
            self._recorder.warn(
                "The watched loop ended before its loader did, so nothing was measured. Shorten the loader."
            )
            raise
        finally:
            one_pass.abort()
        self._conclude(one_pass, epoch, step, None, prefix)

    def add_metrics(self, metrics: Mapping[str, Any], epoch: int | None = 0, step: int | None = None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy. The page shows them beside ours."""
        self._recorder.add_metrics(metrics, epoch, step)
        self._recorder.publish()

    def collect(self) -> list[tuple[int | None, int | None, dict[str, float]]]:
        """With `background`, the epoch, step and values of each measurement that was finished since the last call.

        It never waits. Call it now and then to feed a logger, and once more after `finish`.
        """
        self._take_arrivals()
        finished, self._uncollected = self._uncollected, []
        return finished

    def finish(self) -> None:
        """Wait for what is measured in the background, and draw the page if it is not up to date."""
        self._recorder.finish(do_all_come=None)
        self._take_arrivals()

    def state_dict(self) -> dict[str, Any]:
        """The report and any unfinished measurement, in plain types that `torch.load(weights_only=True)` accepts."""
        self._recorder.receive()
        return self._recorder.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue the report that `state_dict` returned, in place of the present one."""
        self._recorder.load_state_dict(state_dict)
        self._measured_times = set()

    def _begin(self, loader: Any, epoch: int | None, step: int | None, split: str) -> LoaderPass:
        """Check the arguments of `measure` or `watch`, and start their pass."""
        if isinstance(loader, Mapping):
            raise ValueError(
                "Expected one loader, got a mapping. Measure each with its own `split`, or list one batch."
            )
        if isinstance(loader, Tensor | np.ndarray | torch.utils.data.TensorDataset) or _is_one_batch(loader):
            raise ValueError("Expected `loader` to give batches. Use a DataLoader, or `[(inputs, labels)]`.")
        check_count("epoch", 0 if epoch is None else epoch, least=-1)
        check_count("step", 0 if step is None else step, least=0)
        if not isinstance(split, str) or not split:
            raise OptionError(f"Expected `split` to be a name, such as 'train' or 'val', got {split!r}.")
        with stopping_together(self._recorder.is_shared):
            self._recorder.receive()  # so that this pass can use the memory of the last
        # A fault in the pass raises only on a split's first measurement. Later it gives NaN and a warning.
        return self._recorder.begin(loader, split, strict=split not in self._recorder.target_kinds)

    def _conclude(
        self, one_pass: LoaderPass, epoch: int | None, step: int | None, metrics: Mapping[str, Any] | None, prefix: str
    ) -> dict[str, float]:
        """Analyse a finished pass, save the report, and return the flat values."""
        is_first = one_pass.split not in self._recorder.target_kinds
        if is_first and one_pass.kinds is None and not self._recorder.is_shared:
            raise ValueError(NO_BATCH)
        epoch, step = (None if one is None else int(one) for one in (epoch, step))
        time = (one_pass.split, epoch, step)
        if self._recorder.background is None:
            earlier = [one.values for one in self.report.measurements if (one.split, one.epoch, one.step) == time]
            progress = partial(progress_bar, "Layers", is_wanted=self._shows_progress)
            refuse = is_first and not self._recorder.is_shared
            made = self._recorder.conclude([one_pass], epoch, step, progress=progress, refuse=refuse)
            is_new = repr(earlier) != repr([one.values for one in made])
            values = self.latest = _prefixed(made, prefix)
        else:
            self._recorder.hand_over([one_pass], epoch, step, tag=prefix)
            made, is_new, values = self._recorder.unfinished, True, {}
            self._take_arrivals()

        self._recorder.add_metrics(metrics if made and metrics else {}, epoch, step)
        if time in self._measured_times and is_new:
            self._recorder.warn(
                "A measurement replaced one of the same `epoch`, `step` and `split`. Pass them to keep both."
            )
        self._measured_times.add(time)
        self._recorder.publish()
        return dict(values)

    def _take_arrivals(self) -> None:
        for made, tag in self._recorder.arrivals():
            self.latest = _prefixed(made, tag if isinstance(tag, str) else "")
            self._uncollected.append((made[0].epoch, made[0].step, dict(self.latest)))

    @property
    def _shows_progress(self) -> bool:
        return self._recorder.shows_progress and self._recorder.is_first_process


def treat_as_a_repeat(tracker: Tracker, repeats: int, share: float) -> None:
    """Have a Tracker measure as one of so many `repeats`, though it is given only a `share` of the data."""
    options = tracker._recorder.options
    if share > MOST_OVERLAP or options.outputs.positional:
        options.n_halves = halves_for(repeats)


def _prefixed(measurements: list[Measurement], prefix: str) -> dict[str, float]:
    return {prefix + key: value for key, value in flat_values(measurements).items()}


def _is_one_batch(loader: Any) -> bool:
    """Whether a "loader" of two items is really one batch, `(inputs, labels)`."""
    is_pair = isinstance(loader, tuple | list) and len(loader) == 2 and all(isinstance(one, Tensor) for one in loader)
    return is_pair and loader[0].ndim > loader[1].ndim
