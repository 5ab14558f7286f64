"""What the callback needs of a Trainer beyond its hooks: loaders, batches as validation gets them, and a bar."""

import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from tqdm.auto import tqdm

from torchmanifold._errors import OptionError
from torchmanifold.capture import is_a
from torchmanifold.tracker import stream_limit

_PATIENCE = 2  # seconds of analysis before a bar appears


class _JointLoader:
    """Stands for a CombinedLoader that gives one batch of each of its loaders at once, and spares its iterator."""

    def __init__(self, combined: Any) -> None:
        self._combined, self._flattened = combined, combined.flattened

    def __iter__(self) -> Iterator[Any]:
        twin = type(self._combined)(self._combined.iterables, self._combined._mode)
        return (batch for batch, _, _ in twin)


def evaluation_loop(trainer: Trainer) -> Any:
    """The loop that evaluates in the present call of `fit`, `validate` or `test`."""
    if trainer.state.fn == "fit":
        return trainer.fit_loop.epoch_loop.val_loop
    return trainer.test_loop if trainer.state.fn == "test" else trainer.validate_loop


def evaluation_loaders(trainer: Trainer, has_unpack: bool) -> list[tuple[Any, int | None]]:
    """Each evaluation loader and its limit on batches. They are set up now if Lightning has not yet needed them."""
    loop = evaluation_loop(trainer)
    if loop._combined_loader is None:
        with validating(trainer):
            loop.setup_data()
    if loop._combined_loader is None:
        return []
    counts = loop._max_batches if trainer.sanity_checking else loop.max_batches
    limits = [None if count == float("inf") else int(count) for count in counts]
    combined: CombinedLoader = loop._combined_loader
    if combined._mode == "sequential":
        return list(zip(combined.flattened, limits, strict=True))
    if not has_unpack:
        raise OptionError(
            "This CombinedLoader gives a batch of each of its loaders at once. Say which to measure with `unpack=`, "
            "as in `unpack=lambda batch: batch['a']`, or use its mode 'sequential'."
        )
    longest = min if combined._mode == "min_size" else max
    return [(_JointLoader(combined), None if None in limits else longest(limits))]  # type: ignore[type-var]


def require_watchable_step(module: LightningModule, name: str) -> None:
    """Raise if the step method of that name fetches its own batches."""
    if "dataloader_iter" in inspect.signature(getattr(module, name)).parameters:
        raise OptionError(
            f"`{name}` takes `dataloader_iter` and fetches its own batches, which callbacks do not see in time. "
            "Give ManifoldCallback batches with `loader=`."
        )


def may_skip_ranks(trainer: Trainer) -> bool:
    """Whether a rank may have an empty loader. Lightning calls no evaluation hook there, so none may wait for it."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    flags = (getattr(owner, "allow_zero_length_dataloader_with_multiple_devices", False) for owner in owners)
    return trainer.world_size > 1 and any(flags)


def monitored_keys(trainer: Trainer) -> Iterator[tuple[str, str]]:
    """The keys that callbacks and schedulers read from the Trainer's metrics, each with the name of its reader."""
    schedulers = [(config.scheduler, config.monitor) for config in trainer.lr_scheduler_configs]
    callbacks = [(one, getattr(one, "monitor", None)) for one in trainer.callbacks]  # type: ignore[attr-defined]
    for saver in trainer.checkpoint_callbacks:
        callbacks += [(saver, key) for key in re.findall(r"\{([^}:]+)", getattr(saver, "filename", None) or "")]
    return ((key, type(reader).__name__) for reader, key in schedulers + callbacks if isinstance(key, str))


def logger_step(trainer: Trainer) -> int:
    """The step at which Lightning will log what is logged now, in validation or at the end of a training epoch."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped - trainer.training


def is_ending(trainer: Trainer) -> bool:
    """Whether no training batch is left."""
    is_last_batch = trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
    return bool(trainer.should_stop or is_last_batch or trainer.global_step == trainer.max_steps)


def averages_weights(trainer: Trainer) -> bool:
    return any(is_a(type(one), "lightning.WeightAveraging") for one in trainer.callbacks)  # type: ignore[attr-defined]


@contextmanager
def validating(trainer: Trainer) -> Iterator[None]:
    """Put the Trainer into its validation stage, from which data hooks decide whether to augment."""
    stage = trainer.state.stage
    try:
        if trainer.training:
            trainer.validating = True
        yield
    finally:
        trainer.state.stage = stage


@contextmanager
def without_logging(module: LightningModule) -> Iterator[None]:
    """Make `self.log` do nothing, so that a `forward` which logs does not count our passes."""
    silenced = [one for one in module.modules() if is_a(type(one), "lightning.LightningModule")]
    earlier = [vars(one).get("log") for one in silenced]
    try:
        for one in silenced:
            vars(one)["log"] = lambda *args, **kwargs: None
        yield
    finally:
        for one, log in zip(silenced, earlier, strict=True):
            del vars(one)["log"]
            if log is not None:
                vars(one)["log"] = log


def limit_for(trainer: Trainer, name: str, loader: Any) -> int | None:
    """The most batches that the Trainer's limits allow of a loader that the user gave the callback."""
    n_training_batches = trainer.max_steps * trainer.accumulate_grad_batches
    of_training = [trainer.limit_train_batches, n_training_batches]
    limit = stream_limit(loader, name, trainer.train_dataloader, of_training, trainer.limit_val_batches)
    return int(trainer.fast_dev_run) or limit  # type: ignore[attr-defined]


def prepared(trainer: Trainer, index: int, raw: Any) -> Any:
    """A batch of the loader with that `index`, as `validation_step` would get it."""
    raw = trainer.precision_plugin.convert_input(raw)
    raw = trainer.lightning_module._on_before_batch_transfer(raw, dataloader_idx=index)
    return trainer.strategy.batch_to_device(raw, dataloader_idx=index)


def with_progress(trainer: Trainer, tasks: list[Any]) -> Iterable[Any]:
    """Go through `tasks` with a bar of the kind that the Trainer shows, if it shows one."""
    bar = trainer.progress_bar_callback
    is_shown = bar is not None and getattr(bar, "is_enabled", True)
    rich = getattr(bar, "progress", None) if is_shown else None
    if rich is None:
        options: dict[str, Any] = {"delay": _PATIENCE, "leave": False, "disable": not is_shown, "file": sys.stdout}
        yield from tqdm(tasks, desc="Manifolds", unit="layer", **options)
        return
    line = rich.add_task("Manifolds", total=len(tasks))
    for task in tasks:
        yield task
        rich.update(line, advance=1, refresh=True)
    rich.update(line, visible=False, refresh=True)  # Lightning 2.5 finds its own lines by their position
