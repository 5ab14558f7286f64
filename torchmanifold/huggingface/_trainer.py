"""What the callback needs of a `transformers.Trainer` beyond its events: the Trainer itself, its epoch and loggers."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from transformers import Trainer, TrainerState

from torchmanifold._errors import OptionError


def calling_trainer() -> Trainer:
    """The Trainer whose event we are in. Callbacks are not given it, but it is always among their callers."""
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), Trainer):
        frame = frame.f_back
    if frame is None:
        raise OptionError("ManifoldTrainerCallback works inside `transformers.Trainer`. Elsewhere use `tm.Tracker`.")
    return frame.f_locals["self"]


def epoch_of(state: TrainerState) -> int:
    """The epoch that is under way or has just ended, counted from 0 as in the report; −1 before the first step."""
    return math.ceil((state.epoch or 0) - 1e-9) - 1


def tensorboards(trainer: Trainer) -> list[Any]:
    """The Trainer's open TensorBoard writers. Only the first process has any."""
    writers = (getattr(one, "tb_writer", None) for one in trainer.callback_handler.callbacks)
    return [writer for writer in writers if writer is not None]


def wandb_logs(trainer: Trainer) -> list[Callable[[dict[str, Any]], Any]]:
    """A function that logs a dict at the present step, if this process has a W&B run."""
    callbacks = [one for one in trainer.callback_handler.callbacks if type(one).__name__ == "WandbCallback"]
    run = callbacks[0]._wandb.run if callbacks and trainer.state.is_world_process_zero else None
    return [lambda views: run.log({**views, "train/global_step": trainer.state.global_step})] if run else []
