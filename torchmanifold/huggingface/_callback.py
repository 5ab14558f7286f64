"""`ManifoldTrainerCallback`: what happens at each of the Trainer's events."""

import os
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from torchmanifold._errors import OptionError
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, Pooling
from torchmanifold.huggingface._hiding import hide_our_keys
from torchmanifold.huggingface._trainer import (
    calling_trainer,
    epoch_of,
    log_to,
    state_at,
    tensorboards,
    time_of_weights,
    wandb_logs,
    was_evaluated,
    wrap_once,
)
from torchmanifold.report import Measurement, Report
from torchmanifold.tracker import Recorder, RunLog, Schedule, run_pass, stream_limit

# These show every value that is logged, and ours are hundreds.
_PRINTERS = ("PrinterCallback", "ProgressCallback", "NotebookProgressCallback")
_Sources = dict[str, tuple[str, Any]]
"""For each split, what its keys start with, and its loader."""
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
        pooling: Pooling | Mapping[str, Pooling] = "mean",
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
        self._recorder = Recorder(
            layers,
            analyses,
            output_dir,
            pooling="steps" if per_step and pooling == "mean" else pooling,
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
        self._run_log = RunLog(self._recorder, log_keys)
        # Not the class's name: under that, the Trainer would build a new callback in place of the user's.
        self._state_key = self._schedule.state_key("ManifoldTrainerCallback")
        self._baseline, self._prefix = baseline, prefix
        self._evaluation_prefix: str | None = None
        """What the keys of the latest evaluation start with, such as "eval" or "eval_news"."""
        self._is_training = False
        self._held: dict[str, dict[str, float]] = {}
        """For each such prefix, the last values, which monitors see at the evaluations that are skipped."""
        self._metric_prefixes: dict[str, str] = {}
        """For each split, what its keys start with."""

    @property
    def report(self) -> Report:
        """Every measurement so far."""
        return self._recorder.report

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        trainer, self._is_training = calling_trainer(), True
        evaluates = args.eval_strategy != "no"
        if not evaluates and not self._schedule.loaders:
            raise OptionError(
                "ManifoldTrainerCallback has no evaluation to follow. Set `eval_strategy` in the training arguments, "
                "or give it batches with `loader=`."
            )
        monitored = f"eval_{(args.metric_for_best_model or '').removeprefix('eval_')}"
        names = [self._name(prefix, "") for prefix in self._metric_prefixes_in_training(trainer).values()]
        self._schedule.refuse_to_be_monitored(monitored, "`metric_for_best_model`", names)
        self._recorder.arrivals(wait=True)  # those of a run that failed have no entry in this log history
        self._run_log.start_run()
        is_resumed = self._state_key in state.stateful_callbacks
        if is_resumed:
            self._recorder.load_state_dict(state.stateful_callbacks[self._state_key])
        self._schedule.set_earlier_run_aside(state.global_step)
        self._store(state)
        self._attach(trainer)
        self._recorder.start_worker()

        # A checkpoint holds the weights of its step, but may have been saved before they were measured or analysed.
        is_at_an_epochs_end = state.global_step > 0 and (state.epoch or 0) % 1 == 0 and args.eval_strategy != "steps"
        may_lack_its_step = is_resumed and (is_at_an_epochs_end or was_evaluated(state))
        missed = self._unmeasured(trainer) if may_lack_its_step else {}
        if missed or (self._baseline and state.global_step == 0):
            self._measure(trainer, missed or self._sources(trainer), strict=True, is_new_entry=True)
            return
        # Mistakes surface now, not after an epoch.
        for split, (_prefix, loader) in self._sources(trainer).items():
            run_pass(self._recorder.begin(loader, split, strict=True), trainer._prepare_inputs, limit=1)

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        _take_our_place(calling_trainer())

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._recorder.background is not None:
            self._log_arrivals(calling_trainer())

    def on_prediction_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        _take_our_place(calling_trainer())

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, logs: dict[str, Any], **_: Any
    ) -> None:
        runtimes = [key.removesuffix("_runtime") for key in logs if key.endswith("_runtime")]
        self._evaluation_prefix = runtimes[0] if runtimes else None

    def on_evaluate(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        metrics: dict[str, Any],
        eval_dataloader: Any = None,
        **_: Any,
    ) -> None:
        trainer, own_prefix = calling_trainer(), self._evaluation_prefix or "eval"
        is_training = self._is_training and trainer.is_in_train
        if is_training and not self._schedule.is_due(epoch_of(state.epoch)):
            metrics.update(self._held.get(own_prefix) or self._last_values(trainer, own_prefix))
            return
        if not is_training:
            self._attach(trainer)
        sources = {_split_of(own_prefix, is_training): (own_prefix, eval_dataloader)}
        if is_training and self._schedule.loaders:
            sources = self._unmeasured(trainer)

        own_metrics = _own_metrics(metrics, own_prefix) if is_training else {}
        values = self._measure(trainer, sources, strict=not is_training, is_new_entry=False, metrics=own_metrics)
        metrics.update(values or self._last_values(trainer, own_prefix))
        self._held[own_prefix] = values
        if not is_training:
            self._finish(trainer)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.on_step_end(args, state, control)
        if args.eval_strategy == "no":
            trainer = calling_trainer()
            self._measure(trainer, self._unmeasured(trainer), strict=False, is_new_entry=True)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._is_training = False
        if not self._schedule.training_history() and state.is_world_process_zero:
            self._recorder.warn("Nothing was measured, because training ended before the first evaluation.")
        self._finish(calling_trainer())

    def _metric_prefixes_in_training(self, trainer: Trainer) -> dict[str, str]:
        """For each split of the user's `loader`, or else of the evaluation sets, what its keys start with."""
        if self._schedule.loaders:
            return {name: "eval" if name == "val" else f"eval_{name}" for name in self._schedule.loaders}
        if isinstance(trainer.eval_dataset, dict):
            return {f"val/{name}": f"eval_{name}" for name in trainer.eval_dataset}
        return {"val": "eval"}

    def _sources(self, trainer: Trainer, skipped: Container[str] = ()) -> _Sources:
        """What to measure during training, without the splits that are `skipped`."""
        own, sources = self._schedule.loaders, {}
        for split, prefix in self._metric_prefixes_in_training(trainer).items():
            if split not in skipped:
                sources[split] = (
                    prefix,
                    own[split] if own else trainer.get_eval_dataloader(split.partition("/")[2] or None),
                )
        return sources

    def _unmeasured(self, trainer: Trainer) -> _Sources:
        """The sources that this step lacks, if the schedule wants this epoch."""
        state = trainer.state
        measured = {one.split for one in self._schedule.training_history() if one.step == state.global_step}
        return self._sources(trainer, measured) if self._schedule.is_due(epoch_of(state.epoch)) else {}

    def _measure(
        self,
        trainer: Trainer,
        sources: _Sources,
        strict: bool,
        is_new_entry: bool,
        metrics: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Measure on each source, log the values and return them. In the background they are logged later.

        They join a new entry of the log history, or the evaluation's. The report keeps the Trainer's `metrics` too.
        """
        if not sources:
            return {}
        state, passes = trainer.state, []
        is_training = self._is_training and trainer.is_in_train
        epoch, step = time_of_weights(trainer, is_training)
        for split, (metric_prefix, loader) in sources.items():
            self._metric_prefixes[split] = metric_prefix
            passes.append(self._recorder.begin(loader, split, strict))
            of_training = [None, trainer.args.max_steps * trainer.args.gradient_accumulation_steps]
            limit = stream_limit(loader, split, trainer.callback_handler.train_dataloader, of_training, None)
            run_pass(
                passes[-1], trainer._prepare_inputs, limit=limit if is_training and self._schedule.loaders else None
            )
        if is_new_entry:
            state.log_history.append({"epoch": state.epoch or 0.0, "step": state.global_step})
        entry = len(state.log_history) - 1

        if is_training and self._recorder.background is not None:
            self._recorder.hand_over(passes, epoch, step, tag=entry)
            self._recorder.add_metrics(metrics or {}, epoch, step)
            self._recorder.publish()
            self._log_arrivals(trainer, wait=trainer.control.should_training_stop)
            self._store(state)
            return {}
        made = self._recorder.conclude(passes, epoch, step, replace=is_training)
        self._recorder.add_metrics(metrics if made and metrics else {}, epoch, step)
        self._recorder.publish()
        if is_training:
            self._store(state)
        return self._log(trainer, made, entry)

    def _store(self, state: TrainerState) -> None:
        """Give the report to the Trainer for its checkpoints. They keep it as JSON, which is no place for samples."""
        state.stateful_callbacks[self._state_key] = self._recorder.state_dict(with_samples=False)

    def _log_arrivals(self, trainer: Trainer, wait: bool = False) -> None:
        """Log what the background worker has finished, in the entry and at the step that it was measured for."""
        for made, entry in self._recorder.arrivals(wait):
            self._log(trainer, made, entry)
            self._store(trainer.state)
        self._run_log.send_pictures()

    def _last_values(self, trainer: Trainer, metric_prefix: str) -> dict[str, float]:
        """Our latest values in the log history. `metric_for_best_model` must find its key also when we skip."""
        if self._recorder.background is not None:
            return {}
        start = f"{metric_prefix}_{self._prefix}"
        for entry in reversed(trainer.state.log_history):
            ours = {key: entry[key] for key in self._find_ours(one for one in entry if one.startswith(start))}
            if ours:
                return ours
        return {}

    def _find_ours(self, keys: Iterable[str]) -> set[str]:
        """Those of the Trainer's keys that this callback logged, in this run or before a resume."""
        candidates = [key for key in keys if "/" in key]
        pairs = {(key, one.layer) for one in self.report.measurements for key in one.values} if candidates else ()
        ends = tuple(self._name("", f"{key}{kind}/{layer}") for key, layer in pairs for kind in ("", "_spread"))
        return {key for key in candidates if key.endswith(ends)}

    def _name(self, metric_prefix: str, key: str) -> str:
        return f"{metric_prefix}_{self._prefix}{key}"

    def _log(self, trainer: Trainer, measurements: list[Measurement], entry: int) -> dict[str, float]:
        """Add values to that `entry` of the log history, pass them to the loggers at its step, and return them."""
        by_split = self._run_log.values(measurements).items()
        values = {self._name(self._metric_prefixes[split], key): own[key] for split, own in by_split for key in own}
        if not values:
            return {}
        then = state_at(trainer.state, entry)
        trainer.state.log_history[entry].update(values)
        others = [one for one in trainer.callback_handler.callbacks if not isinstance(one, ManifoldTrainerCallback)]
        loggers = [one for one in others if type(one).__name__ not in _PRINTERS]
        log_to(trainer, loggers, then, {**values, "epoch": then.epoch or 0.0})
        self._run_log.lay_out(tensorboards(trainer))
        if self._recorder.plots == "always":
            self._draw(trainer, then.global_step)
        return values

    def _attach(self, trainer: Trainer) -> None:
        attached = self._recorder.attach(trainer.model, processes=(trainer.args.process_index, trainer.args.world_size))
        attached.n_shares = max(attached.n_shares, trainer.args.n_gpu)
        hide_our_keys(trainer, self._find_ours)
        if self._recorder.background is not None:  # no event comes between the decision to save and the saving
            wrap_once(trainer, "_save_checkpoint", _after, self._wait_for_earlier_steps)

    def _wait_for_earlier_steps(self) -> None:
        """A resumed run can measure the weights of its checkpoint again, but not those of an earlier step."""
        trainer = calling_trainer()
        if any(one.step != trainer.state.global_step for one in self._recorder.unfinished):
            self._log_arrivals(trainer, wait=True)

    def _finish(self, trainer: Trainer) -> None:
        self._recorder.finish(do_all_come=True)
        self._log_arrivals(trainer)
        self._recorder.detach()
        self._draw(trainer, trainer.state.global_step)

    def _draw(self, trainer: Trainer, step: int) -> None:
        self._run_log.draw(step, self._logger_name, tensorboards(trainer), wandb_logs(trainer, step))

    def _logger_name(self, key: str, split: str) -> str:
        """A key as the Trainer's loggers rewrite it: "eval_loss" becomes "eval/loss"."""
        return self._name(self._metric_prefixes[split], key).replace("_", "/", 1)


def _after(method: Callable[..., Any], first: Callable[[], None], *args: Any, **kwargs: Any) -> Any:
    first()
    return method(*args, **kwargs)


def _take_our_place(trainer: Trainer) -> None:
    """Move our callbacks ahead of those that monitor our keys, and of the loggers, which close when training ends.

    Only the Trainer's own flow stays ahead, and a notebook's table, which would show our values.
    """

    def place(callback: TrainerCallback) -> int:
        is_ahead = type(callback).__name__ in ("DefaultFlowCallback", "NotebookProgressCallback")
        return 0 if is_ahead else 1 if isinstance(callback, ManifoldTrainerCallback) else 2

    trainer.callback_handler.callbacks = sorted(trainer.callback_handler.callbacks, key=place)


def _own_metrics(metrics: Mapping[str, Any], prefix: str) -> dict[str, float]:
    """The numbers of an evaluation that are about the model: neither speeds, nor keys of another callback of ours."""
    keys = [key for key in metrics if key.startswith(prefix) and "/" not in key and not key.endswith(_SPEEDS)]
    return {key: metrics[key] for key in keys if isinstance(metrics[key], float | int)}


def _split_of(metric_prefix: str, is_training: bool) -> str:
    """The report's split for an evaluation whose keys start with `metric_prefix`."""
    stage, _, name = metric_prefix.partition("_")
    if stage != "eval":
        return metric_prefix
    stage = "val" if is_training else "validate"
    return f"{stage}/{name}" if name else stage
