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
from torchmanifold.tracker import Address, Config, LoaderPass, Schedule, Session, Split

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
        background: during `fit`, only sample in the loop, and have a worker process analyse and draw on the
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
        self._session = Session(Config.of(locals(), **metric_options))
        self._schedule = Schedule(self._session, every_n_epochs, loader, prefix)
        self._state_key = self._schedule.state_key("ManifoldCallback")
        self._publisher = Publisher(self._session, log_keys, prefix)
        self._spawn_file, self._baseline = SpawnReportFile(), baseline
        self._passes: list[LoaderPass] = []
        self._stage, self._has_trained, self._is_unsaved = "fit", False, False
        self._checkpoint_time: tuple[int, int] | None = None
        self._metrics_before: dict[str, Tensor] = {}

    @property
    def report(self) -> Report:
        """Every measurement so far."""
        self._spawn_file.deliver(self._session.journal.continue_with)
        return self._session.journal.report

    @property
    def state_key(self) -> str:
        return self._state_key

    def state_dict(self) -> dict[str, Any]:
        self._spawn_file.deliver(self._session.journal.continue_with)
        return self._session.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        history = self.report
        # Evaluating the best checkpoint must not cut the history back to that epoch.
        keeps_its_history = self._stage != "fit" and history.measurements
        self._session.load_state_dict({**state_dict, "jobs": ()} if keeps_its_history else state_dict)
        if keeps_its_history:
            self._session.journal.continue_with(history)
        if self._stage != "fit":
            self._session.poll()  # what the checkpoint had left unfinished belongs in the log of its own run

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # The end of the run waits anyway, so its last checkpoint need not hold samples.
        if self._session.unfinished and self.state_key in checkpoint.get("callbacks", {}):
            self._publisher.log_finished(trainer, wait=_trainer.is_ending(trainer))
            if not self._session.unfinished:
                checkpoint["callbacks"][self.state_key] = self.state_dict()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # Lightning restores its counters only for `fit`.
        if self._stage != "fit" and "epoch" in checkpoint and "global_step" in checkpoint:
            self._checkpoint_time = checkpoint["epoch"], checkpoint["global_step"]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage, self._checkpoint_time, self._has_trained = getattr(stage, "value", stage), None, False
        self._spawn_file.deliver(self._session.journal.continue_with)
        ours = [other for other in trainer.callbacks if isinstance(other, ManifoldCallback)]  # type: ignore[attr-defined]
        self._publisher.start_run([other._publisher for other in ours])
        folder = self._session.config.folder
        if folder and [other._session.config.folder for other in ours].count(folder) > 1:
            raise OptionError(f"Two ManifoldCallbacks would write to {folder}. Give each its own `output_dir`.")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for key, user in _trainer.monitored_keys(trainer):
            self._schedule.refuse_to_be_monitored(key, user, self._publisher.prefixes(self._schedule.loaders))
        self._attach(trainer)
        if self._schedule.loaders:
            if _trainer.averages_weights(trainer) and not self._measures_in_validation(trainer):
                self._session.warn(_UNAVERAGED)
        elif not trainer.enable_validation:
            message = "ManifoldCallback has no validation pass to watch. Give it batches with `loader=`"
            if trainer.limit_val_batches != 0:
                raise OptionError(f"{message}, or add a validation loader and a `validation_step`.")
            self._session.warn(f"{message}. Nothing is measured while `limit_val_batches` is 0.")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._has_trained = True
        self._schedule.start_run(trainer.global_step)
        self._publisher.log_finished(trainer)
        if not self._session.config.background:
            self._publisher.restore_monitors(trainer, self._schedule.training_history())
        if self._baseline and trainer.global_step == 0 and (self._schedule.loaders or trainer.enable_validation):
            self._submit(trainer, self._drive(trainer, strict=True), epoch=-1, in_loop=False)
            self._save(trainer)
        elif self._schedule.loaders:
            self._drive(trainer, strict=True, limit=1)  # mistakes surface now, not after an epoch

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._publisher.log_finished(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._passes, self._metrics_before = [], dict(trainer.callback_metrics)
        if self._stage != "fit":
            self._attach(trainer)
        if self._watches and (trainer.sanity_checking or self._is_due(trainer)):
            strict = self._stage != "fit" or trainer.sanity_checking
            self._passes = [
                self._session.begin(loader, split, strict, n) for split, loader, n in self._sources(trainer)
            ]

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
            self._passes = self._drive(trainer, strict=self._stage != "fit")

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
            # The sanity check shows how validation calls the model, so that the baseline can do the same.
            capture, compares = self._passes[0].capture, self._baseline and self._stage == "fit" and batch_idx == 0
            if compares and not capture.follow_the_watched_call(batch, is_in_time=trainer.sanity_checking):
                self._session.warn(_OTHER_INPUTS)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            self._passes = []
        elif not _trainer.may_skip_ranks(trainer):
            self._measure_if_due(trainer, in_loop=True)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_unsaved and self._stage == "fit":
            own = self._publisher.models_own_metrics(trainer, self._metrics_before)
            self._session.add_metrics(own, trainer.current_epoch, trainer.global_step)
        self._metrics_before = {}
        self._save(trainer)

    on_test_start = on_validation_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._measures_in_validation(trainer):
            self._measure_if_due(trainer, in_loop=True)
            self._save(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._stage in ("validate", "test") and _trainer.may_skip_ranks(trainer):
            if self._session.capture is None:
                self._attach(trainer)
            self._measure_if_due(trainer, in_loop=False)
            self._save(trainer)
        # The Tuner also ends in this hook, without having trained.
        is_empty = self._has_trained and trainer.enable_validation and not self._schedule.training_history()
        if is_empty and self._session.ranks.writes:
            self._session.warn("Nothing was measured, because training ended before the first validation.")
        self._session.finish(do_all_come=True)
        self._publisher.log_finished(trainer)
        self._publisher.draw(trainer)
        self._leave(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        try:
            if self._session.engine.is_in_background:
                self._session.finish(do_all_come=False)
                self._publisher.log_finished(trainer)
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
        module, is_training = trainer.lightning_module, self._stage == "fit"
        if self._watches:
            _trainer.require_watchable_step(module, "test_step" if self._stage == "test" else "validation_step")
        options = {
            "silencer": partial(_trainer.without_logging, module),
            "follows_calls": self._baseline and self._watches,
        }
        capture = self._session.attach(module, (trainer.global_rank, trainer.world_size), is_training, **options)
        if not self._watches or (self._baseline and is_training):
            capture.require_forward()

    def _leave(self, trainer: Trainer) -> None:
        """Let go of the model at the end of a run, however it ended."""
        self._session.detach()
        self._passes, self._stage, self._metrics_before = [], "fit", {}
        if self._session.ranks.writes and hasattr(trainer.strategy.launcher, "_start_method"):
            self._spawn_file.send(self._session.journal.report)

    def _sources(self, trainer: Trainer) -> list[tuple[str, Any, int | None]]:
        """The split, the loader and the limit on batches of each of the user's loaders, or else of Lightning's."""
        stage, sources = _SPLITS[self._stage], []
        for name, loader in {} if self._watches else self._schedule.loaders.items():
            split = name if self._stage == "fit" else str(Split(stage, "" if name == "val" else name))
            sources.append((split, loader, _trainer.limit_for(trainer, name, loader)))
        loaders = [] if sources else _trainer.evaluation_loaders(trainer, self._session.config.unpack is not None)
        for index, (loader, limit) in enumerate(loaders):
            sources.append((str(Split(stage, str(index) if len(loaders) > 1 else "")), loader, limit))
        return sources

    def _drive(self, trainer: Trainer, strict: bool, limit: int | None = None) -> list[LoaderPass]:
        """Run the model on each source as validation would, but without `validation_step` and what it logs."""
        passes, precision = [], trainer.precision_plugin.forward_context
        with _trainer.validating(trainer):
            for index, (split, loader, own_limit) in enumerate(self._sources(trainer)):
                prepare = partial(_trainer.prepared, trainer, index if self._watches else 0)
                passes.append(self._session.run(loader, split, strict, limit or own_limit, prepare, precision))
        return passes

    def _measure_if_due(self, trainer: Trainer, in_loop: bool) -> None:
        passes, self._passes = self._passes, []
        if self._is_due(trainer):
            passes = passes or ([] if self._watches else self._drive(trainer, strict=self._stage != "fit"))
            self._submit(trainer, passes, trainer.current_epoch, in_loop)

    def _submit(self, trainer: Trainer, passes: list[LoaderPass], epoch: int, in_loop: bool) -> None:
        """Have the passes analysed and logged. `in_loop` says that Lightning is collecting an epoch's logs."""
        session, is_training = self._session, self._stage == "fit"
        epoch, step = self._checkpoint_time or (epoch, trainer.global_step)
        address = Address(logger_step=_trainer.logger_step(trainer) if in_loop and is_training else trainer.global_step)
        progress = (
            partial(_trainer.with_progress, trainer) if session.config.progress and session.ranks.writes else iter
        )
        self._is_unsaved = session.submit(passes, epoch, step, address, replaces=is_training, progress=progress)
        if not session.engine.is_in_background:  # a worker's results wait until the model has logged its own step
            self._publisher.log_finished(trainer, in_loop=in_loop)

    def _save(self, trainer: Trainer) -> None:
        """Save and draw what is new. It comes after `_submit`, so that the run's own metrics are in the report."""
        if self._is_unsaved:
            self._is_unsaved = False
            self._session.save()
            if self._session.config.plots == "always":
                self._publisher.draw(trainer)


serve_the_old_namespace(ManifoldCallback)
