"""`ManifoldTrainerCallback`: what happens at each of the Trainer's events."""

import os
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from torchmanifold._errors import OptionError
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, PoolingOption, is_a
from torchmanifold.huggingface import _trainer
from torchmanifold.huggingface._hiding import hide_our_keys
from torchmanifold.huggingface._trainer import calling_trainer, epoch_of
from torchmanifold.report import Report
from torchmanifold.tracker import Address, Config, RunLog, Schedule, Session, Split, stream_limit

# These show every value that is logged, and ours are hundreds.
_PRINTERS = ("transformers.PrinterCallback", "transformers.ProgressCallback", "transformers.NotebookProgressCallback")
_SPEEDS = ("_runtime", "_per_second", "_model_preparation_time")


class ManifoldTrainerCallback(TrainerCallback):
    """Measures layers after each evaluation and logs `"eval_<analysis>/<measure>/<layer>"`, without changing the run.

    The values join the evaluation's own metrics: in the log history, in the `report_to` loggers, in what `evaluate`
    returns, and for `metric_for_best_model`. The report is saved in checkpoints, and continues when you resume.
    The options are those of `ManifoldCallback`, but sequences are pooled by their mean unless you say otherwise.

    >>> callback = ManifoldTrainerCallback(layers=["*.layer.*"], pooling="cls")  # for `Trainer(callbacks=[callback])`
    """

    def __init__(
        self,
        layers: Layers | None = None,
        analyses: Analyses | None = None,
        *,
        every_n_epochs: int = 1,
        output_dir: str | os.PathLike[str] | None = None,
        loader: Any = None,
        baseline: bool = False,
        pooling: PoolingOption | Mapping[str, PoolingOption] = "mean",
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
        self._session = Session(Config.of(locals(), **metric_options))
        self._schedule = Schedule(self._session, every_n_epochs, loader, prefix)
        self._run_log = RunLog(self._session, log_keys)
        # Not the class's name: under that, the Trainer would build a new callback in place of the user's.
        self._state_key = self._schedule.state_key("ManifoldTrainerCallback")
        self._baseline, self._prefix, self._is_training = baseline, prefix, False
        self._evaluation_prefix = "eval"
        """What the keys of the latest evaluation start with, such as "eval" or "eval_news"."""
        self._metric_prefixes: dict[str, str] = {}
        """For each split, what its keys start with."""

    @property
    def report(self) -> Report:
        """Every measurement so far."""
        return self._session.journal.report

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        trainer, self._is_training = calling_trainer(), True
        if args.eval_strategy == "no" and not self._schedule.loaders:
            raise OptionError(
                "ManifoldTrainerCallback has no evaluation to follow. Set `eval_strategy` in the training arguments, "
                "or give it batches with `loader=`."
            )
        monitored = f"eval_{(args.metric_for_best_model or '').removeprefix('eval_')}"
        names = [f"{prefix}_{self._prefix}" for prefix in self._splits_in_training(trainer).values()]
        self._schedule.refuse_to_be_monitored(monitored, "`metric_for_best_model`", names)
        self._session.poll(wait=True)  # those of a run that failed have no entry in this log history
        self._run_log.start_run()
        is_resumed = self._state_key in state.stateful_callbacks
        if is_resumed:
            self._session.load_state_dict(state.stateful_callbacks[self._state_key])
        self._schedule.start_run(state.global_step)
        self._store(trainer)
        self._attach(trainer)

        # A checkpoint holds the weights of its step, but may have been saved before they were measured or analysed.
        is_at_an_epochs_end = state.global_step > 0 and (state.epoch or 0) % 1 == 0 and args.eval_strategy != "steps"
        may_lack_its_step = is_resumed and (is_at_an_epochs_end or _trainer.was_evaluated(state))
        missed = self._unmeasured(trainer) if may_lack_its_step else {}
        if missed or (self._baseline and state.global_step == 0):
            self._measure(trainer, missed or self._loaders(trainer), strict=True)
            return
        for split, loader in self._loaders(trainer).items():  # mistakes surface now, not after an epoch
            self._session.run(loader, split, strict=True, limit=1, prepare=trainer._prepare_inputs)

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        _take_our_place(calling_trainer())

    on_prediction_step = on_epoch_begin

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._session.engine.is_in_background:
            self._log_finished(calling_trainer())

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, logs: dict[str, Any], **_: Any
    ) -> None:
        runtimes = (key.removesuffix("_runtime") for key in logs if key.endswith("_runtime"))
        self._evaluation_prefix = next(runtimes, "eval")

    def on_evaluate(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        metrics: dict[str, Any],
        eval_dataloader: Any = None,
        **_: Any,
    ) -> None:
        trainer, prefix = calling_trainer(), self._evaluation_prefix
        self._is_training = self._is_training and trainer.is_in_train
        split = _split_of(prefix, self._is_training)
        loaders, self._metric_prefixes[split] = {split: eval_dataloader}, prefix
        if not self._is_training:
            self._attach(trainer)
        elif self._schedule.loaders or not self._schedule.is_due(epoch_of(state.epoch)):
            loaders = self._unmeasured(trainer)
        values = self._measure(trainer, loaders, not self._is_training, _own_metrics(metrics, prefix))
        if not self._session.engine.is_in_background:
            metrics.update(values or self._last_values(self._schedule.loaders or [split]))
        if not self._is_training:
            self._finish(trainer)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.on_step_end(args, state, control)
        if args.eval_strategy == "no":
            self._measure(trainer := calling_trainer(), self._unmeasured(trainer), strict=False)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if not self._schedule.training_history() and self._session.ranks.writes:
            self._session.warn("Nothing was measured, because training ended before the first evaluation.")
        self._finish(calling_trainer())
        self._is_training = False

    def _splits_in_training(self, trainer: Trainer) -> dict[str, str]:
        """For each split of the user's `loader`, or else of the evaluation sets, what its keys start with."""
        if self._schedule.loaders:
            return {name: "eval" if name == "val" else f"eval_{name}" for name in self._schedule.loaders}
        names = trainer.eval_dataset if isinstance(trainer.eval_dataset, dict) else {}
        return {str(Split("val", name)): f"eval_{name}" for name in names} or {"val": "eval"}

    def _loaders(self, trainer: Trainer, skipped: Container[str] = ()) -> dict[str, Any]:
        """What to measure during training, by split, without the splits that are `skipped`."""
        self._metric_prefixes |= (prefixes := self._splits_in_training(trainer))
        own, splits = self._schedule.loaders, [split for split in prefixes if split not in skipped]
        return {
            name: own[name] if own else trainer.get_eval_dataloader(Split.parse(name).part or None) for name in splits
        }

    def _unmeasured(self, trainer: Trainer) -> dict[str, Any]:
        """The loaders that this step lacks, if the schedule wants this epoch."""
        measured = {made.split for made in self._schedule.training_history() if made.step == trainer.state.global_step}
        return self._loaders(trainer, measured) if self._schedule.is_due(epoch_of(trainer.state.epoch)) else {}

    def _measure(
        self, trainer: Trainer, loaders: dict[str, Any], strict: bool, metrics: dict[str, float] | None = None
    ) -> dict[str, float]:
        """Measure on each loader, and log and return whatever is finished then.

        The values join the log history's entry for the evaluation that gave the Trainer's `metrics`, or else a new one.
        """
        if not loaders:
            return {}
        session, state, passes = self._session, trainer.state, []
        of_training = [None, trainer.args.max_steps * trainer.args.gradient_accumulation_steps]
        for split, loader in loaders.items():
            limit = stream_limit(loader, split, trainer.callback_handler.train_dataloader, of_training, None)
            limit = limit if self._is_training and self._schedule.loaders else None
            passes.append(session.run(loader, split, strict, limit, trainer._prepare_inputs))
        if metrics is None:
            state.log_history.append({"epoch": state.epoch or 0.0, "step": state.global_step})
        time, address = _trainer.time_of_weights(trainer, self._is_training), Address(entry=len(state.log_history) - 1)
        if session.submit(passes, *time, address, replaces=self._is_training) and self._is_training:
            session.add_metrics(metrics, *time)
        session.save()
        self._store(trainer)
        return self._log_finished(trainer, wait=trainer.control.should_training_stop)

    def _store(self, trainer: Trainer) -> None:
        """Give the report to the Trainer for its checkpoints. They keep it as JSON, which is no place for samples."""
        if self._is_training:
            trainer.state.stateful_callbacks[self._state_key] = self._session.state_dict(with_samples=False)

    def _log_finished(self, trainer: Trainer, wait: bool = False) -> dict[str, float]:
        """Add what is finished to its entry of the log history, and pass it to the loggers at that entry's step."""
        values: dict[str, float] = {}
        for made, address in self._session.poll(wait):
            by_split = self._run_log.values(made).items()
            values = {self._name(key, split): value for split, own in by_split for key, value in own.items()}
            then = _trainer.state_at(trainer.state, address.entry)
            trainer.state.log_history[address.entry].update(values)
            others = [one for one in trainer.callback_handler.callbacks if not isinstance(one, ManifoldTrainerCallback)]
            loggers = [callback for callback in others if not is_a(type(callback), *_PRINTERS)]
            _trainer.log_to(trainer, loggers, then, {**values, "epoch": then.epoch or 0.0})
            self._run_log.lay_out(_trainer.tensorboards(trainer))
            self._store(trainer)
            if self._session.config.plots == "always":
                self._draw(trainer, then.global_step)
        self._run_log.send_pictures()
        return values

    def _last_values(self, splits: Container[str]) -> dict[str, float]:
        """Our latest values for some splits. `metric_for_best_model` must find its key also when we skip."""
        latest = self._run_log.latest_values(
            [made for made in self._schedule.training_history() if made.split in splits]
        )
        return {self._name(key, split): value for split, values in latest.items() for key, value in values.items()}

    def _find_ours(self, keys: Iterable[str]) -> set[str]:
        """Those of the Trainer's keys that this callback logged, in this run or before a resume."""
        candidates = [key for key in keys if "/" in key]
        pairs = {(key, made.layer) for made in self.report.measurements for key in made.values} if candidates else ()
        ends = tuple(f"_{self._prefix}{key}{kind}/{layer}" for key, layer in pairs for kind in ("", "_spread"))
        return {key for key in candidates if key.endswith(ends)}

    def _name(self, key: str, split: str) -> str:
        return f"{self._metric_prefixes[split]}_{self._prefix}{key}"

    def _attach(self, trainer: Trainer) -> None:
        in_trainer = trainer.args.process_index, trainer.args.world_size
        self._session.attach(trainer.model, in_trainer, self._is_training, n_devices=trainer.args.n_gpu)
        hide_our_keys(trainer, self._find_ours)
        if self._session.config.background:  # no event comes between the decision to save and the saving
            _trainer.wrap_once(trainer, "_save_checkpoint", _after, self._wait_for_earlier_steps)

    def _wait_for_earlier_steps(self) -> None:
        """A resumed run can measure the weights of its checkpoint again, but not those of an earlier step."""
        trainer = calling_trainer()
        if any(sampled.step != trainer.state.global_step for sampled in self._session.unfinished):
            self._log_finished(trainer, wait=True)

    def _finish(self, trainer: Trainer) -> None:
        self._session.finish(do_all_come=True)
        self._log_finished(trainer)
        self._session.detach()
        self._draw(trainer, trainer.state.global_step)

    def _draw(self, trainer: Trainer, step: int) -> None:
        def name(key: str, split: str) -> str:
            return self._name(key, split).replace(
                "_", "/", 1
            )  # as the Trainer's loggers turn "eval_loss" into "eval/loss"

        if self._session.ranks.writes:
            self._run_log.draw(step, name, _trainer.tensorboards(trainer), _trainer.wandb_logs(trainer, step))


def _after(method: Callable[..., Any], first: Callable[[], None], *args: Any, **kwargs: Any) -> Any:
    first()
    return method(*args, **kwargs)


def _take_our_place(trainer: Trainer) -> None:
    """Move our callbacks ahead of those that monitor our keys, and of the loggers, which close when training ends.

    Only the Trainer's own flow stays ahead, and a notebook's table, which would show our values.
    """

    def place(callback: TrainerCallback) -> int:
        is_ahead = is_a(type(callback), "transformers.DefaultFlowCallback", "transformers.NotebookProgressCallback")
        return 0 if is_ahead else 1 if isinstance(callback, ManifoldTrainerCallback) else 2

    trainer.callback_handler.callbacks = sorted(trainer.callback_handler.callbacks, key=place)


def _own_metrics(metrics: Mapping[str, Any], prefix: str) -> dict[str, float]:
    """The numbers of an evaluation that are about the model: neither speeds, nor keys of another callback of ours."""
    keys = [key for key in metrics if key.startswith(prefix) and "/" not in key and not key.endswith(_SPEEDS)]
    return {key: metrics[key] for key in keys if isinstance(metrics[key], float | int)}


def _split_of(metric_prefix: str, is_training: bool) -> str:
    """The report's split for an evaluation whose keys start with `metric_prefix`."""
    stage, _, name = metric_prefix.partition("_")
    return str(Split("val" if is_training else "validate", name)) if stage == "eval" else metric_prefix
