"""`ManifoldTrainerCallback`: what happens at each of the Trainer's events."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from torchmanifold._errors import OptionError
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, Pooling
from torchmanifold.huggingface._trainer import calling_trainer, epoch_of, tensorboards, wandb_logs
from torchmanifold.report import Report
from torchmanifold.tracker import Recorder, RunLog, Schedule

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
        plots: str = "end",
        prefix: str = "",
        log_keys: str = "all",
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
            plots=plots,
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
        self._run_log.start_run()
        if self._state_key in state.stateful_callbacks:
            self._recorder.load_state_dict(state.stateful_callbacks[self._state_key])
        self._schedule.set_earlier_run_aside(state.global_step)
        self._attach(trainer)

        if self._baseline and state.global_step == 0:
            self._log(trainer, self._measure(trainer, self._sources(trainer), strict=True), is_new_entry=True)
            return
        # Mistakes surface now, not after an epoch.
        for split, (_prefix, loader) in self._sources(trainer).items():
            self._recorder.begin(loader, split, strict=True).run(trainer._prepare_inputs, limit=1)

    def on_prediction_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        # Early stopping, which may monitor one of our keys, must come after us.
        handler = calling_trainer().callback_handler
        handler.callbacks = sorted(handler.callbacks, key=_place_in_line)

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
        if is_training and not self._schedule.is_due(epoch_of(state)):
            metrics.update(self._held.get(own_prefix) or self._last_values(trainer, own_prefix))
            return
        if not is_training:
            self._attach(trainer)
        sources = {_split_of(own_prefix, is_training): (own_prefix, eval_dataloader)}
        if is_training and self._schedule.loaders:
            is_measured = any(one.step == state.global_step for one in self._schedule.training_history())
            sources = {} if is_measured else self._sources(trainer)

        own_metrics = _own_metrics(metrics, own_prefix) if is_training else {}
        values = self._measure(trainer, sources, strict=not is_training, metrics=own_metrics)
        self._log(trainer, values, is_new_entry=False)
        metrics.update(values or self._last_values(trainer, own_prefix))
        self._held[own_prefix] = values
        if not is_training:
            self._finish(trainer)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if args.eval_strategy == "no" and self._schedule.is_due(epoch_of(state)):
            trainer = calling_trainer()
            self._log(trainer, self._measure(trainer, self._sources(trainer), strict=False), is_new_entry=True)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._is_training = False
        if not self._schedule.training_history() and state.is_world_process_zero:
            self._recorder.warn("Nothing was measured, because training ended before the first evaluation.")
        self._finish(calling_trainer())

    def _sources(self, trainer: Trainer) -> _Sources:
        """What to measure during training: the user's `loader`, or else the Trainer's evaluation sets."""
        own = self._schedule.loaders
        if own:
            return {name: ("eval" if name == "val" else f"eval_{name}", loader) for name, loader in own.items()}
        if isinstance(trainer.eval_dataset, dict):
            return {f"val/{name}": (f"eval_{name}", trainer.get_eval_dataloader(name)) for name in trainer.eval_dataset}
        return {"val": ("eval", trainer.get_eval_dataloader())}

    def _measure(
        self, trainer: Trainer, sources: _Sources, strict: bool, metrics: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """Measure on each source, keep the Trainer's own `metrics` beside the results, and return what to log."""
        state, values = trainer.state, {}
        is_training = self._is_training and trainer.is_in_train
        epoch = epoch_of(state) if is_training or state.global_step else None
        for split, (metric_prefix, loader) in sources.items():
            one_pass = self._recorder.begin(loader, split, strict)
            one_pass.run(trainer._prepare_inputs)
            made = self._recorder.conclude([one_pass], epoch, state.global_step, replace=is_training)
            self._recorder.add_metrics(metrics if made and metrics else {}, epoch, state.global_step)
            self._metric_prefixes[split] = metric_prefix
            for key, value in self._run_log.values(made).get(split, {}).items():
                values[self._name(metric_prefix, key)] = value
        if sources:
            self._recorder.publish()
        if is_training:
            state.stateful_callbacks[self._state_key] = self._recorder.state_dict()
        return values

    def _last_values(self, trainer: Trainer, metric_prefix: str) -> dict[str, float]:
        """Our latest values in the log history. `metric_for_best_model` must find its key also when we skip."""
        start = f"{metric_prefix}_{self._prefix}"
        ours = {self._name(metric_prefix, f"{key}/{layer}") for key in self.report.keys for layer in self.report.layers}
        entries = (
            {key: value for key, value in one.items() if key in ours} for one in reversed(trainer.state.log_history)
        )
        return next((values for values in entries if any(key.startswith(start) for key in values)), {})

    def _name(self, metric_prefix: str, key: str) -> str:
        return f"{metric_prefix}_{self._prefix}{key}"

    def _log(self, trainer: Trainer, values: dict[str, float], is_new_entry: bool) -> None:
        """Add values to the log history, to the evaluation's entry or a new one, and pass them to the loggers."""
        state, handler = trainer.state, trainer.callback_handler
        if not values:
            return
        if is_new_entry:
            state.log_history.append({"epoch": state.epoch or 0.0, "step": state.global_step})
        state.log_history[-1].update(values)
        for callback in handler.callbacks:
            if type(callback).__name__ not in _PRINTERS and not isinstance(callback, ManifoldTrainerCallback):
                logs = {**values, "epoch": state.epoch or 0.0}
                callback.on_log(trainer.args, state, trainer.control, logs=logs, model=trainer.model)

        self._run_log.lay_out(tensorboards(trainer))
        if self._recorder.plots == "always":
            self._draw(trainer)

    def _attach(self, trainer: Trainer) -> None:
        self._recorder.attach(trainer.model, processes=(trainer.args.process_index, trainer.args.world_size))

    def _finish(self, trainer: Trainer) -> None:
        self._recorder.finish()
        self._recorder.detach()
        self._draw(trainer)

    def _draw(self, trainer: Trainer) -> None:
        self._run_log.draw(trainer.state.global_step, self._logger_name, tensorboards(trainer), wandb_logs(trainer))

    def _logger_name(self, key: str, split: str) -> str:
        """A key as the Trainer's loggers rewrite it: "eval_loss" becomes "eval/loss"."""
        return self._name(self._metric_prefixes[split], key).replace("_", "/", 1)


def _place_in_line(callback: TrainerCallback) -> int:
    """A key to sort callbacks by: those that would print our values go before us, and all that monitor come after."""
    name = type(callback).__name__
    is_ahead = name in ("DefaultFlowCallback", "NotebookProgressCallback")
    return 0 if is_ahead else 1 if isinstance(callback, ManifoldTrainerCallback) else 2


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
