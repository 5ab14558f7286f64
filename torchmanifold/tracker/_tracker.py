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
from torchmanifold.capture import Layers, PoolingOption
from torchmanifold.report import Report
from torchmanifold.tracker._config import Config
from torchmanifold.tracker._session import Session
from torchmanifold.tracker.collect._merging import NO_BATCH
from torchmanifold.tracker.collect._pass import LoaderPass
from torchmanifold.tracker.drivers._log import flat_values
from torchmanifold.tracker.engine._job import Address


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
        pooling: `"flatten"`, `"mean"`, `"mean_after_first"`, `"cls"` or `"last"`; `"steps"`, `"words"` or `"pixels"`,
            each of which is then a point; or a function of the batch-first output, without its padding. This and the
            next two also take a mapping from layer globs.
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
        background: only sample in the loop, and have a worker process analyse and draw on the CPU. `measure`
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
        pooling: PoolingOption | Mapping[str, PoolingOption] = "flatten",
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
        self._session = Session(Config.of(locals(), **sample_options))
        self.latest: dict[str, float] = {}
        self._values_at: dict[tuple[str, int | None, int | None], int] = {}
        """For each split, epoch and step that was measured, a hash of its values."""
        self._uncollected: list[tuple[int | None, int | None, dict[str, float]]] = []
        if model is not None:  # without one, it can still open a stored state
            self._session.attach(model)

    @property
    def report(self) -> Report:
        """Every measurement so far. One that is made in the background is there once it is finished."""
        self._poll()
        return self._session.journal.report

    @report.setter
    def report(self, report: Report) -> None:
        self._poll(wait=True)
        self._session.journal.continue_with(report)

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
        strict = self._check(loader, epoch, step, split)
        loader_pass = self._session.run(loader, split, strict, progress=self._shows_progress)
        return self._submit(loader_pass, epoch, step, metrics, prefix)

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
        loader_pass = self._session.begin(loader, split, strict=self._check(loader, epoch, step, split))
        try:
            for raw in loader:
                loader_pass.watch_batch(raw)
                yield raw
                loader_pass.finish_batch()
        except GeneratorExit:
            self._session.warn(
                "The watched loop ended before its loader did, so nothing was measured. Shorten the loader."
            )
            raise
        finally:
            loader_pass.abort()
        self._submit(loader_pass, epoch, step, None, prefix)

    def add_metrics(self, metrics: Mapping[str, Any], epoch: int | None = 0, step: int | None = None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy. The page shows them beside ours."""
        self._session.add_metrics(metrics, epoch, step)
        self._session.save()

    def collect(self) -> list[tuple[int | None, int | None, dict[str, float]]]:
        """With `background`, the epoch, step and values of each measurement that was finished since the last call.

        It never waits. Call it now and then to feed a logger, and once more after `finish`.
        """
        self._poll()
        finished, self._uncollected = self._uncollected, []
        return finished

    def finish(self) -> None:
        """Wait for what is measured in the background, and bring the files and the page up to date."""
        self._session.finish(do_all_come=None)
        self._poll()

    def state_dict(self) -> dict[str, Any]:
        """The report and any unfinished measurement, in plain types that `torch.load(weights_only=True)` accepts."""
        self._poll()
        return self._session.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue the report that `state_dict` returned, in place of the present one."""
        self._session.load_state_dict(state_dict)
        self._poll()
        self._values_at = {}  # a resumed run may repeat the measurement that its state was saved in

    def _check(self, loader: Any, epoch: int | None, step: int | None, split: str) -> bool:
        """Check the arguments of `measure` or `watch`, and say whether a fault in their pass is to raise.

        It does only on a split's first measurement. Later it gives NaN and a warning.
        """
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
        self.latest = self.latest if self._session.config.background else {}
        with self._session.ranks.failing_together():
            self._poll()  # so that this pass can use the memory of the last
        return split not in self._session.target_kinds

    def _submit(
        self, loader_pass: LoaderPass, epoch: int | None, step: int | None, metrics: Any, prefix: str
    ) -> dict[str, float]:
        """Have a finished pass analysed and the report saved. Return the flat values, unless they come later."""
        session, refuse = self._session, loader_pass.is_strict and loader_pass.ranks.size == 1
        if refuse and loader_pass.kinds is None:
            raise ValueError(NO_BATCH.message)
        epoch, step = (None if count is None else int(count) for count in (epoch, step))
        progress = partial(progress_bar, "Layers", is_wanted=self._shows_progress)
        if session.submit([loader_pass], epoch, step, Address(prefix), progress=progress, refuse=refuse):
            session.add_metrics(metrics, epoch, step)
        session.save()
        self._poll(is_collected=session.config.background)
        return {} if session.config.background else dict(self.latest)

    def _poll(self, wait: bool = False, is_collected: bool = True) -> None:
        for made, address in self._session.poll(wait):
            values, time = flat_values(made), (made[0].split, made[0].epoch, made[0].step)
            self.latest = {address.prefix + key: value for key, value in values.items()}
            if is_collected:
                self._uncollected.append((made[0].epoch, made[0].step, dict(self.latest)))
            earlier, self._values_at[time] = self._values_at.get(time), hash(repr(values))
            if earlier not in (None, self._values_at[time]):
                self._session.warn(
                    "A measurement replaced one of the same `epoch`, `step` and `split`. Pass them to keep both."
                )

    @property
    def _shows_progress(self) -> bool:
        return self._session.config.progress and self._session.ranks.writes


def _is_one_batch(loader: Any) -> bool:
    """Whether a "loader" of two items is really one batch, `(inputs, labels)`."""
    is_pair = isinstance(loader, tuple | list) and len(loader) == 2 and all(isinstance(one, Tensor) for one in loader)
    return is_pair and loader[0].ndim > loader[1].ndim
