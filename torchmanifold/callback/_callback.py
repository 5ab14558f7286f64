"""`ManifoldCallback`: what happens in each of Lightning's hooks."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torchmanifold._errors import OptionError
from torchmanifold.callback import _trainer
from torchmanifold.callback._namespaces import serve_the_old_namespace
from torchmanifold.callback._publisher import Publisher
from torchmanifold.callback._spawn import SpawnReportFile
from torchmanifold.report import Report
from torchmanifold.tracker import LoaderPass, Recorder, Schedule

_SPLITS = {"fit": "val", "validate": "validate", "test": "test"}
_UNAVERAGED = (
    "WeightAveraging swaps its weights in only for validation, and `loader` is measured outside it here. So these "
    "are the values of the weights before averaging."
)
_OTHER_INPUTS = (
    "`validation_step` gives the model other inputs than the batch holds, and the baseline is measured on the "
    "batch's own. Pass `forward=lambda module, batch: ...` to do what validation does."
)


class ManifoldCallback(Callback):
    """Measures layers during validation and logs `"<analysis>/<measure>/<layer>"`, without changing the run.

    Args:
        layers, analyses, output_dir, pooling, select, batch_dim, unpack, repeats, per_step: as in `Tracker`.
        every_n_epochs: the first validation is measured, and then those this many epochs apart.
        loader: batches to run the model on, in place of watching validation. A mapping such as
            `{"train": ..., "val": ...}` gives the report a split for each.
        baseline: also measure before the first training step, as epoch −1.
        forward: a function `(module, batch)` that runs the model, for `loader` and `baseline`.
        max_batches: the most batches to read for `loader` and `baseline`. A stream also obeys the Trainer's limits.
        plots: when to draw the page and the loggers' pictures: at the `"end"`, `"always"` or `"never"`.
        prefix: put before every logged key.
        log_keys: `"all"`, or only the `"main"` measures and one picture. The report always holds them all.
        background: during `fit`, only sample in the loop, and have a worker process analyse, save and draw on the
            CPU. Loggers get the values later, at the step that they were measured for. They cannot be monitored.
        metric_options: `progress` and `distributed` as in `Tracker`, and the sample's as in `ManifoldMetric`.

    >>> import lightning as L
    >>> callback = ManifoldCallback(layers=["layer*"], baseline=True)
    >>> trainer = L.Trainer(callbacks=[callback], logger=False, accelerator="cpu")
    """

    def __init__(
        self,
        layers: list[str | type] | str | type | None = None,
        analyses: list[Any] | dict[str, Any] | str | None = None,
        *,
        every_n_epochs: int = 1,
        output_dir: str | os.PathLike[str] | None = None,
        loader: Any = None,
        baseline: bool = False,
        pooling: str | Mapping[str, Any] | Callable[..., Any] = "flatten",
        select: Mapping[str, Callable[..., Any]] | Callable[..., Any] | None = None,
        batch_dim: int | Mapping[str, int] | None = None,
        unpack: Callable[..., Any] | None = None,
        forward: Callable[..., Any] | None = None,
        repeats: int = 1,
        per_step: bool = False,
        max_batches: int | None = None,
        plots: str = "end",
        prefix: str = "",
        log_keys: str = "all",
        background: bool = False,
        **metric_options: Any,
    ) -> None:
        serve_the_old_namespace(ManifoldCallback)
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
            background=background,
            **metric_options,
        )
        self._schedule = Schedule(self._recorder, every_n_epochs, loader, prefix)
        self._state_key = self._schedule.state_key("ManifoldCallback")
        self._publisher = Publisher(self._recorder, log_keys, prefix)
        self._spawn_file, self._baseline = SpawnReportFile(), baseline
        self._passes: list[LoaderPass] = []
        self._stage = "fit"
        self._has_trained = self._has_concluded = False
        self._checkpoint_time: tuple[int, int] | None = None
        self._metrics_before: dict[str, Tensor] = {}

    @property
    def report(self) -> Report:
        """Every measurement so far."""
        self._recorder.report = self._spawn_file.receive() or self._recorder.report
        return self._recorder.report

    @property
    def state_key(self) -> str:
        return self._state_key

    def state_dict(self) -> dict[str, Any]:
        self._recorder.report = self.report
        return self._recorder.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        history = self.report
        # Evaluating the best checkpoint must not cut the history back to that epoch.
        keeps_its_history = self._stage != "fit" and history.measurements
        self._recorder.load_state_dict({**state_dict, "jobs": ()} if keeps_its_history else state_dict)
        if keeps_its_history:
            self._recorder.report = history

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # The end of the run waits anyway, so its last checkpoint need not hold samples.
        if self._recorder.unfinished and self.state_key in checkpoint.get("callbacks", {}):
            self._log_arrivals(trainer, wait=_trainer.is_ending(trainer))
            if not self._recorder.unfinished:
                checkpoint["callbacks"][self.state_key] = self.state_dict()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # Lightning restores its counters only for `fit`.
        if self._stage != "fit" and "epoch" in checkpoint and "global_step" in checkpoint:
            self._checkpoint_time = checkpoint["epoch"], checkpoint["global_step"]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage, self._passes, self._checkpoint_time = getattr(stage, "value", stage), [], None
        self._has_trained, self._recorder.report = False, self.report
        earlier = _manifold_callbacks(trainer)[: _manifold_callbacks(trainer).index(self)]
        self._publisher.start_run([one._publisher for one in _manifold_callbacks(trainer)])
        folder = self._recorder.folder
        if folder and any(one._recorder.folder and one._recorder.folder.location == folder.location for one in earlier):
            raise OptionError(
                f"Two ManifoldCallbacks would write to {folder.location}. Give each its own `output_dir`."
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._attach(trainer)
        for key, user in _trainer.monitored_keys(trainer):
            self._schedule.refuse_to_be_monitored(key, user, self._publisher.prefixes(self._schedule.loaders))
        self._recorder.start_worker()
        if self._schedule.loaders:
            if _trainer.averages_weights(trainer) and not self._measures_in_validation(trainer):
                self._recorder.warn(_UNAVERAGED)
        elif not trainer.enable_validation:
            message = "ManifoldCallback has no validation pass to watch. Give it batches with `loader=`"
            if trainer.limit_val_batches != 0:
                raise OptionError(f"{message}, or add a validation loader and a `validation_step`.")
            self._recorder.warn(f"{message}. Nothing is measured while `limit_val_batches` is 0.")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._has_trained = True
        self._schedule.set_earlier_run_aside(trainer.global_step)
        self._log_arrivals(trainer)
        if self._recorder.background is None:
            self._publisher.restore_monitors(trainer, self._schedule.training_history())
        if self._baseline and trainer.global_step == 0 and (self._schedule.loaders or trainer.enable_validation):
            self._drive(trainer, strict=True)
            self._conclude(trainer, epoch=-1, in_loop=False)
            self._publish(trainer)
        elif self._schedule.loaders:
            self._drive(trainer, strict=True, limit=1)  # mistakes surface now, not after an epoch
            self._passes = []

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._recorder.background is not None:
            self._log_arrivals(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._passes, self._metrics_before = [], dict(trainer.callback_metrics)
        if self._stage != "fit":
            self._attach(trainer)
        if self._watches and (trainer.sanity_checking or self._is_due(trainer)):
            sources = _trainer.evaluation_loaders(trainer)
            loaders = self._numbered([loader for loader, _ in sources])
            self._begin(loaders, strict=self._stage != "fit" or trainer.sanity_checking)
            for one_pass, (_, limit) in zip(self._passes, sources, strict=True):
                one_pass.limit = limit

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._watches:
            if self._passes:
                self._passes[dataloader_idx].watch_batch(batch)
            return
        # Only between its batches is the model surely as validation has it, with averaged weights swapped in.
        is_first = not self._passes and not trainer.sanity_checking
        if is_first and self._measures_in_validation(trainer) and self._is_due(trainer):
            self._drive(trainer, strict=self._stage != "fit")

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._watches and self._passes:
            self._passes[dataloader_idx].finish_batch()
            if self._baseline and self._stage == "fit" and batch_idx == 0:
                self._check_the_baselines_call(batch, trainer.sanity_checking)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            self._passes = []
        elif not _trainer.may_skip_ranks(trainer):
            self._measure_if_due(trainer, in_loop=True)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._has_concluded and self._stage == "fit":
            ours = {key for one in _manifold_callbacks(trainer) for key in one._publisher.logged}
            new = {
                key: one for key, one in trainer.callback_metrics.items() if one is not self._metrics_before.get(key)
            }
            own = {key: float(value) for key, value in new.items() if key not in ours and value.numel() == 1}
            self._recorder.add_metrics(own, trainer.current_epoch, trainer.global_step)
            if "step" in own and self._recorder.jobs:  # `self.log("step", ...)` sets the loggers' step
                self._recorder.jobs[-1].tag = int(own["step"])
        self._metrics_before = {}
        self._publish(trainer)

    on_test_start = on_validation_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._measures_in_validation(trainer):
            self._measure_if_due(trainer, in_loop=True)
            self._publish(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._stage in ("validate", "test") and _trainer.may_skip_ranks(trainer):
            if self._recorder.attached is None:
                self._attach(trainer)
            self._measure_if_due(trainer, in_loop=False)
            self._publish(trainer)
        # The Tuner also ends in this hook, without having trained.
        if (
            self._has_trained
            and trainer.enable_validation
            and not self._schedule.training_history()
            and trainer.is_global_zero
        ):
            self._recorder.warn("Nothing was measured, because training ended before the first validation.")
        self._recorder.finish(do_all_come=True)
        self._log_arrivals(trainer)
        self._publisher.draw(trainer)
        self._leave(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        try:
            if self._recorder.background is not None:
                self._recorder.finish(do_all_come=False)
                self._log_arrivals(trainer)
        finally:
            self._leave(trainer)

    @property
    def _watches(self) -> bool:
        """Whether we watch Lightning's own evaluation, and do not run the model on the user's `loader`."""
        # `trainer.test` is about the test set, whatever loader was probed during training.
        return not self._schedule.loaders or self._stage == "test"

    def _measures_in_validation(self, trainer: Trainer) -> bool:
        """Whether measuring happens in the hooks of validation. If not, it waits for the end of the training epoch."""
        return (self._stage != "fit" or trainer.enable_validation) and not _trainer.may_skip_ranks(trainer)

    def _is_due(self, trainer: Trainer) -> bool:
        return self._stage != "fit" or self._schedule.is_due(trainer.current_epoch)

    def _attach(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        silencer = partial(_trainer.without_logging, module)
        attached = self._recorder.attach(module, silencer, (trainer.global_rank, trainer.world_size))
        if self._watches:
            _trainer.require_watchable_step(module, "test_step" if self._stage == "test" else "validation_step")
        if not self._watches or (self._baseline and self._stage == "fit"):
            attached.require_forward()
        attached.hooks.records_calls = self._baseline and self._watches

    def _leave(self, trainer: Trainer) -> None:
        """Let go of the model at the end of a run, however it ended."""
        for one_pass in self._passes:
            one_pass.abort()
        self._recorder.detach()
        self._passes, self._stage, self._metrics_before = [], "fit", {}
        if trainer.is_global_zero and hasattr(trainer.strategy.launcher, "_start_method"):
            self._spawn_file.send(self._recorder.report)

    def _numbered(self, loaders: list[Any]) -> dict[str, Any]:
        """Lightning's evaluation loaders by the names of their splits, such as `val`, or `val/0` and `val/1`."""
        split = _SPLITS[self._stage]
        return {f"{split}/{index}" if len(loaders) > 1 else split: one for index, one in enumerate(loaders)}

    def _begin(self, loaders: Mapping[str, Any], strict: bool) -> None:
        assert self._recorder.attached is not None
        _trainer.require_readable_batches(list(loaders.values()), self._recorder.attached.options.unpack is not None)
        self._passes = [self._recorder.begin(loader, split, strict) for split, loader in loaders.items()]

    def _drive(self, trainer: Trainer, strict: bool, limit: int | None = None) -> None:
        """Run the model ourselves, on the user's `loader` or else on Lightning's, for at most `limit` batches."""
        own = self._schedule.loaders
        if own:
            splits = [
                name if self._stage == "fit" else "validate" if name == "val" else f"validate/{name}" for name in own
            ]
            self._begin(dict(zip(splits, own.values(), strict=True)), strict)
            limits = [limit or _trainer.limit_for(trainer, name, loader) for name, loader in own.items()]
        else:
            sources = _trainer.evaluation_loaders(trainer)
            self._begin(self._numbered([loader for loader, _ in sources]), strict)
            limits = [count for _, count in sources]
        for index, (one_pass, count) in enumerate(zip(self._passes, limits, strict=True)):
            _trainer.drive(trainer, one_pass, count, index=0 if own else index)

    def _check_the_baselines_call(self, batch: Any, is_before_it: bool) -> None:
        """Learn from the sanity check how validation calls the model, and warn if the baseline cannot do the same."""
        attached = self._recorder.attached
        if attached is not None and not attached.follow_the_watched_call(batch, is_before_it):
            self._recorder.warn(_OTHER_INPUTS)

    def _measure_if_due(self, trainer: Trainer, in_loop: bool) -> None:
        if not self._is_due(trainer):
            return
        if not self._watches and not self._passes:
            self._drive(trainer, strict=self._stage != "fit")
        self._conclude(trainer, trainer.current_epoch, in_loop)

    def _conclude(self, trainer: Trainer, epoch: int, in_loop: bool) -> None:
        """Analyse the open passes and log their values. `in_loop` says that Lightning is collecting an epoch's logs."""
        passes, self._passes = self._passes, []
        epoch, step = self._checkpoint_time or (epoch, trainer.global_step)
        if self._recorder.background is not None and self._stage == "fit":
            self._recorder.hand_over(passes, epoch, step, tag=_trainer.logger_step(trainer) if in_loop else step)
            self._has_concluded = bool(self._recorder.unfinished)
            return
        progress = partial(_trainer.with_progress, trainer) if self._recorder.shows_progress else iter
        made = self._recorder.conclude(passes, epoch, step, progress=progress, replace=self._stage == "fit")
        if made:
            self._publisher.log(trainer, made, in_loop)
            self._has_concluded = True

    def _log_arrivals(self, trainer: Trainer, wait: bool = False) -> None:
        """Log what the background worker has finished, at the step that it was measured for."""
        for made, step in self._recorder.arrivals(wait):
            if self._stage == "fit":
                self._publisher.log(trainer, made, in_loop=False, step=step)
                if self._recorder.plots == "always":
                    self._publisher.draw(trainer, made[0].step)
        self._publisher.send_pictures()

    def _publish(self, trainer: Trainer) -> None:
        """Save and draw what is new. It comes after `_conclude`, so that the run's own metrics are in the report."""
        if self._has_concluded:
            self._has_concluded = False
            self._recorder.publish()
            if self._recorder.plots == "always":
                self._publisher.draw(trainer)


def _manifold_callbacks(trainer: Trainer) -> list[ManifoldCallback]:
    """The Trainer's ManifoldCallbacks, in the order that they run."""
    return [one for one in trainer.callbacks if isinstance(one, ManifoldCallback)]  # type: ignore[attr-defined]


serve_the_old_namespace(ManifoldCallback)
