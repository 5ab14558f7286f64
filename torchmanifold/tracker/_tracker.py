"""`Tracker`."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torchmanifold._errors import OptionError, WarnOnce, check_choice, check_count, check_switch
from torchmanifold._locations import Location
from torchmanifold.analyses import Analyses, make_plan
from torchmanifold.capture import Layers, OutputOptions, Pooling, Silencer, TargetKind, as_requests, own_randomness
from torchmanifold.report import Measurement, Report
from torchmanifold.results import add, add_metrics, read_json, to_json
from torchmanifold.sampling import Gather, SampleOptions, alone, gather_over, is_distributed
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._conclusion import Progress, conclude
from torchmanifold.tracker._folder import OutputFolder
from torchmanifold.tracker._logging import flat_values
from torchmanifold.tracker._options import MeasurementOptions, check_sample_options
from torchmanifold.tracker._pass import LoaderPass

_STATE_VERSION = 1


class Tracker:
    """Measures a model's layers whenever you ask, and keeps one report over epochs and splits.

    It leaves the model, the loader and the random generators as they were, so training does not change.

    Args:
        model: any module, also wrapped by `torch.compile`, DDP, FSDP, Fabric or accelerate.
        layers: names, globs (`"layer*"`), types (`nn.ReLU` or `"type:ReLU"`), one call of a module
            (`"relu:0"`), `"input"` or `"output"`. By default 5 to 20 are chosen.
        analyses: as in `ManifoldMetric`.
        output_dir: a path or an fsspec URL where `results.json`, `results.csv` and `report.html` are kept up to date.
        pooling: `"flatten"`, `"mean"`, `"cls"`, `"last"`, `"steps"` or `"pixels"` (every step or position is a
            point), or a function of the batch-first output. This and the next two also take a mapping from layer globs.
        select: a function from a layer's output to the tensor to use.
        batch_dim: the batch axis of the inputs, and of layers that cannot be checked.
        unpack: a function from a batch to `(inputs, labels)` or `(inputs, labels, latents)`.
        forward: a function `(model, batch)` that runs the model.
        repeats: measure with so many successive seeds, each with its own examples, classes, projection and draws.
        per_step: with `pooling="steps"`, also run every analysis at each time step.
        plots: when to draw the page: `"always"`, at the `"end"`, which is `finish`, or `"never"`.
        progress: show bars for work that takes over a second.
        distributed: under `torch.distributed`, all processes measure together. Pass False to measure on one alone.
        sample_options: as in `ManifoldMetric`.

    Attributes:
        report: every measurement so far.
        latest: the values of the last one, as `measure` returns them.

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
        plots: str = "always",
        progress: bool = True,
        distributed: bool = True,
        **sample_options: Any,
    ) -> None:
        check_choice("plots", plots, ("end", "always", "never"))
        check_switch("distributed", distributed)
        reading = OutputOptions("steps" if per_step and pooling == "flatten" else pooling, select, batch_dim)
        check_sample_options(sample_options)
        limits = SampleOptions(**sample_options)
        self._options = MeasurementOptions(
            as_requests(layers), make_plan(analyses), limits, reading, unpack, forward, repeats, per_step
        )
        self.report = Report(self._options.settings())
        self.latest: dict[str, float] = {}
        self.warn = WarnOnce()
        self.folder = None if output_dir is None else OutputFolder(Location.of(output_dir), self.warn)
        self.attached: AttachedModel | None = None
        self._plots, self._progress, self._distributed = plots, progress, distributed
        self._kinds: dict[str, TargetKind | None] = {}
        self._own_times: set[tuple[str, int | None, int | None]] = set()
        self._is_undrawn = False
        if model is not None:  # a driver attaches it later
            self.attach(model)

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
        one_pass = self._begin_for_the_user(loader, epoch, step, split)
        one_pass.run(progress=partial(self._bar, "Batches"))
        return self._conclude_for_the_user(one_pass, epoch, step, metrics, prefix)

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
        one_pass = self._begin_for_the_user(loader, epoch, step, split)
        self.latest = {}
        try:
            for raw in loader:
                one_pass.start_batch(raw)
                yield raw
                one_pass.finish_batch()
        except GeneratorExit:
            self.warn("The watched loop ended before its loader did, so nothing was measured. Shorten the loader.")
            raise
        finally:
            one_pass.abort()
        self._conclude_for_the_user(one_pass, epoch, step, None, prefix)

    def add_metrics(self, metrics: Mapping[str, Any], epoch: int | None = 0, step: int | None = None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy. The page shows them beside ours."""
        add_metrics(self.report, epoch, step, {str(name): float(value) for name, value in metrics.items()})
        self.publish()

    def finish(self) -> None:
        """Draw the page, if it is not up to date."""
        if self.folder and self._is_undrawn and self._plots != "never" and self._is_first_process:
            self.folder.draw(self.report)
        self._is_undrawn = False

    def state_dict(self) -> dict[str, Any]:
        """The report, in plain types that `torch.load(weights_only=True)` accepts."""
        return {"version": _STATE_VERSION, "report": to_json(self.report)}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        version = state_dict.get("version")
        if version != _STATE_VERSION:
            advice = "Upgrade torchmanifold." if isinstance(version, int) else "Pass what `state_dict` returned."
            raise ValueError(
                f"The state has version {version!r}, and this torchmanifold reads up to version {_STATE_VERSION}. "
                f"{advice}"
            )
        report = Report()
        read_json(report, state_dict["report"], "The stored state")
        changed = [
            name
            for name, value in Report(self._options.settings()).settings.items()
            if name != "layers" and report.settings.get(name, value) != value
        ]
        if changed and report.measurements:
            self.warn(
                f"The stored measurements were made with other {', '.join(changed)}, so new ones may not compare."
            )
        self.report, self._own_times = report, set()

    # What follows is for drivers, which know the model later and decide for themselves when a pass is over.

    def attach(self, model: nn.Module, quiet: Silencer = nullcontext, distributed: bool | None = None) -> AttachedModel:
        """Find the layers in `model`. Its next batch is checked."""
        self.detach()
        self._distributed = self._distributed if distributed is None else distributed
        self.attached = AttachedModel(model, self._options, self.warn, self._is_shared, quiet)
        if self.folder and self._is_first_process:
            self.folder.open()
        return self.attached

    def detach(self) -> None:
        """Remove any hooks, and let go of the model."""
        if self.attached is not None:
            self.attached.capture.abort()
        self.attached, self._kinds = None, {}

    def begin(self, loader: Any, split: str, strict: bool) -> LoaderPass:
        """With `strict`, a batch or a layer that cannot be read raises, and is no NaN."""
        if self.attached is None:
            raise OptionError("The Tracker has no model. Give it one as its first argument.")
        if self.attached.is_shared != self._is_shared:  # the process group began or ended after the model came
            self.attach(self.attached.model, self.attached.quiet)
        return LoaderPass(self.attached, loader, split, strict, self._kinds.get(split))

    def conclude(
        self,
        passes: list[LoaderPass],
        epoch: int | None,
        step: int | None,
        *,
        metrics: Mapping[str, float] | None = None,
        progress: Progress = iter,
        replace: bool = True,
        refuse: bool = False,
    ) -> list[Measurement]:
        """Analyse the passes, and add them to the report. Every process must call this.

        With `replace`, what the report holds for that time goes: a resumed run may repeat the evaluation that its
        checkpoint was saved in. With `refuse`, a sample beyond a size limit is an error.
        """
        assert self.attached is not None
        gather: Gather = gather_over() if self._is_shared else alone
        by_split = {one.split: one for one in passes}
        made = []
        for split in dict.fromkeys(split for splits in gather(list(by_split)) for split in splits):
            one_pass = by_split.pop(split, None) or self.begin(None, split, strict=False)
            with own_randomness(self.attached.device, self._options.limits.seed):
                outcomes, self._kinds[split] = conclude(one_pass, self.attached, gather, progress, refuse)
            made += [
                Measurement(layer, split, epoch, step, seed, **vars(one)) for (layer, seed), one in outcomes.items()
            ]
        if not made:
            return made

        times = {(one.split, epoch, step) for one in made} if replace else set()
        self.report.measurements = [
            one for one in self.report.measurements if (one.split, one.epoch, one.step) not in times
        ]
        add(self.report, made)
        if metrics:
            add_metrics(self.report, epoch, step, {str(name): float(value) for name, value in metrics.items()})
        return made

    def publish(self) -> None:
        """Bring the files up to date."""
        self._is_undrawn = True
        if self.folder and self._is_first_process:
            self.folder.save(self.report)
        if self._plots == "always":
            self.finish()

    @property
    def _is_shared(self) -> bool:
        return self._distributed and is_distributed() and torch.distributed.get_world_size() > 1

    @property
    def _is_first_process(self) -> bool:
        return not self._is_shared or torch.distributed.get_rank() == 0

    def _begin_for_the_user(self, loader: Any, epoch: int | None, step: int | None, split: str) -> LoaderPass:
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
        # Mistakes raise the first time that a split is measured. After that nothing ends a run.
        return self.begin(loader, split, strict=split not in self._kinds)

    def _conclude_for_the_user(
        self, one_pass: LoaderPass, epoch: int | None, step: int | None, metrics: Mapping[str, Any] | None, prefix: str
    ) -> dict[str, float]:
        is_first = one_pass.split not in self._kinds
        if is_first and one_pass.kinds is None and not self._is_shared:
            raise ValueError("The loader gave no batch. If it is an iterator, it may be used up.")
        epoch, step = (None if one is None else int(one) for one in (epoch, step))
        time = (one_pass.split, epoch, step)
        earlier = [one for one in self.report.measurements if (one.split, one.epoch, one.step) == time]
        progress = partial(self._bar, "Layers")
        refuse = is_first and not self._is_shared
        made = self.conclude([one_pass], epoch, step, metrics=metrics, progress=progress, refuse=refuse)
        if time in self._own_times and repr([one.values for one in earlier]) != repr([one.values for one in made]):
            self.warn("A measurement replaced one of the same `epoch`, `step` and `split`. Pass them to keep both.")
        self._own_times.add(time)
        self.publish()
        self.latest = {prefix + key: value for key, value in flat_values(made).items()}
        return dict(self.latest)

    def _bar(self, name: str, items: Iterable[Any]) -> Iterable[Any]:
        return tqdm(items, desc=name, delay=1, leave=False, disable=not (self._progress and self._is_first_process))


def _is_one_batch(loader: Any) -> bool:
    """`(inputs, labels)`, and not two batches of inputs."""
    is_pair = isinstance(loader, tuple | list) and len(loader) == 2 and all(isinstance(one, Tensor) for one in loader)
    return is_pair and loader[0].ndim > loader[1].ndim
