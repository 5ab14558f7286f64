"""What the callback needs of a `transformers.Trainer` beyond its events: the Trainer itself, its epoch and loggers."""

import inspect
import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerState

from torchmanifold._errors import OptionError
from torchmanifold.capture import is_a


def calling_trainer() -> Trainer:
    """The Trainer whose event we are in. Callbacks are not given it, but it is always among their callers."""
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), Trainer):
        frame = frame.f_back
    if frame is None:
        raise OptionError("ManifoldTrainerCallback works inside `transformers.Trainer`. Elsewhere use `tm.Tracker`.")
    return frame.f_locals["self"]


def epoch_of(progress: float | None) -> int:
    """The epoch that is under way or has just ended, given the Trainer's fractional count of epochs.

    It is counted from 0, as in the report, and is −1 before the first step.
    """
    return math.ceil((progress or 0) - 1e-9) - 1


def time_of_weights(trainer: Trainer, is_training: bool) -> tuple[int | None, int]:
    """The epoch and step at which the model had its present weights. The epoch is None if it was not trained here."""
    state = trainer.state
    if not is_training and trainer.args.load_best_model_at_end and state.best_model_checkpoint:
        step = int(state.best_model_checkpoint.rpartition("-")[2])
        logged = [entry["epoch"] for entry in state.log_history if entry.get("step") == step and "epoch" in entry]
        return epoch_of(logged[0]) if logged else None, step
    return epoch_of(state.epoch) if is_training or state.global_step else None, state.global_step


def was_evaluated(state: TrainerState) -> bool:
    """Whether the log history holds an evaluation of the present step."""
    keys = (key for entry in state.log_history if entry.get("step") == state.global_step for key in entry)
    return any(key.startswith("eval_") and key.endswith("_runtime") for key in keys)


def state_at(state: TrainerState, entry: int) -> TrainerState:
    """The state with the step and the epoch of that `entry` of its log history. Loggers take their step from it."""
    logged = state.log_history[entry]
    if logged["step"] == state.global_step:
        return state
    earlier = copy(state)
    earlier.global_step, earlier.epoch = logged["step"], logged.get("epoch")
    return earlier


def log_to(trainer: Trainer, callbacks: list[TrainerCallback], state: TrainerState, logs: dict[str, float]) -> None:
    """Send some of the Trainer's callbacks the event `on_log`, with all that the Trainer gives them for it."""
    for callback in callbacks:
        handler = copy(trainer.callback_handler)
        handler.callbacks = [callback]
        handler.call_event("on_log", trainer.args, state, trainer.control, logs=dict(logs))


def tensorboards(trainer: Trainer) -> list[Any]:
    """The Trainer's open TensorBoard writers. Only the first process has any."""
    writers = (getattr(one, "tb_writer", None) for one in trainer.callback_handler.callbacks)
    return [writer for writer in writers if writer is not None]


def wandb_logs(trainer: Trainer, step: int) -> list[Callable[[dict[str, Any]], Any]]:
    """A function that logs a dict at that step, if this process has a W&B run."""
    callbacks = [one for one in trainer.callback_handler.callbacks if is_a(type(one), "transformers.WandbCallback")]
    run = callbacks[0]._wandb.run if callbacks else None
    return [lambda views: run.log({**views, "train/global_step": step})] if run else []


def wrap_once(trainer: Trainer, name: str, wrapper: Callable[..., Any], ours: Callable[..., Any], *more: Any) -> None:
    """Make this Trainer's method `name` call `wrapper(method, ours, *more, ...)`, once for each callback's `ours`."""
    inner = outer = getattr(trainer, name)
    while isinstance(inner, partial) and inner.func is wrapper:
        if inner.args[1] == ours:
            return
        inner = inner.args[0]
    setattr(trainer, name, partial(wrapper, outer, ours, *more))
