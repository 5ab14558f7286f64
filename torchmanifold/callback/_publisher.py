"""Where the callback's measurements go: Lightning's loggers, its monitors, and its table of results."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torchmanifold.callback._trainer import evaluation_loop
from torchmanifold.capture import is_a
from torchmanifold.report import Measurement
from torchmanifold.tracker import RunLog, Session, Split


class Publisher:
    """Gives the callback's values the keys that Lightning's users expect, and hands them to the Trainer."""

    def __init__(self, session: Session, log_keys: str, prefix: str) -> None:
        self._session, self._run_log, self._prefix = session, RunLog(session, log_keys), prefix
        self._logged: set[str] = set()
        """Every key that this has put among the Trainer's metrics."""
        self._all: list[Publisher] = [self]

    def start_run(self, publishers: list["Publisher"]) -> None:
        """`publishers` are those of all the Trainer's ManifoldCallbacks, this one among them."""
        self._all = publishers
        self._run_log.start_run()

    def log_finished(self, trainer: Trainer, wait: bool = False, in_loop: bool = False) -> None:
        """Log what the session has finished: `in_loop` with this epoch's logs, or else at the step that it is for."""
        session = self._session
        for made, address in session.poll(wait):
            time = made[0].epoch, made[0].step
            own = [
                entry["values"] for entry in session.journal.report.metrics if (entry["epoch"], entry["step"]) == time
            ]
            # With `self.log("step", ...)`, a model sets the loggers' step.
            step = own[0].get("step", address.logger_step) if own else address.logger_step
            self._log(trainer, made, in_loop, int(step or 0))
            if session.engine.is_in_background and session.config.plots == "always":
                self.draw(trainer, made[0].step)
        self._run_log.send_pictures()

    def models_own_metrics(self, trainer: Trainer, before: Mapping[str, Tensor]) -> dict[str, float]:
        """The numbers that were logged since the Trainer's metrics were as `before`, and not by a callback of ours."""
        ours = {key for publisher in self._all for key in publisher._logged}
        new = {key: value for key, value in trainer.callback_metrics.items() if value is not before.get(key)}
        return {key: float(value) for key, value in new.items() if key not in ours and value.numel() == 1}

    def _log(self, trainer: Trainer, measurements: list[Measurement], in_loop: bool, step: int) -> None:
        unnamed = self._run_log.values(measurements)
        by_split = self._named(unnamed)
        # Lightning would silently average two values that are logged under one key.
        taken = {key for other in self._all if other is not self for key in other._logged}
        if any(taken & values.keys() for values in by_split.values()):
            self._prefix = f"manifold{self._all.index(self) + 1}/{self._prefix}"
            self._session.warn(
                f"Two ManifoldCallbacks log the same keys, so one gets {self._prefix!r}. Choose a `prefix`."
            )
            by_split = self._named(unnamed)
        values = {key: value for of_a_split in by_split.values() for key, value in of_a_split.items()}
        self._logged |= values.keys() | _without_colons(values).keys()

        columns = getattr(evaluation_loop(trainer), "_logged_outputs", []) if in_loop and trainer.evaluating else []
        if not in_loop:
            for logger in trainer.loggers:
                logger.log_metrics({**values, "epoch": measurements[0].epoch or 0}, step=step)
        elif columns:
            _put_in_columns(trainer, columns, by_split)
        else:
            sync = self._session.ranks.size > 1  # ranks that measure alone may have different keys
            trainer.lightning_module.log_dict(values, sync_dist=sync, add_dataloader_idx=False, batch_size=1)
        if in_loop and _without_colons(values):
            trainer.callback_metrics.update(_as_tensors(trainer, _without_colons(values)))
        self._run_log.lay_out(self._tensorboards(trainer))

    def restore_monitors(self, trainer: Trainer, history: list[Measurement]) -> None:
        """Show monitors the last values in `history`, which Lightning forgets on resuming, until there are new ones."""
        for named in self._named(self._run_log.latest_values(history)).values():
            self._logged |= named.keys()
            for key, value in _as_tensors(trainer, named | _without_colons(named)).items():
                trainer.callback_metrics.setdefault(key, value)

    def draw(self, trainer: Trainer, step: int | None = None) -> None:
        """Send pictures of what is new to the loggers that show them, by default at the present step."""
        step = trainer.global_step if step is None else step
        logs = [partial(logger.log_metrics, step=step) for logger in self._loggers(trainer, "WandbLogger")]
        self._run_log.draw(step, self._name, self._tensorboards(trainer), logs)

    def prefixes(self, splits: Iterable[str]) -> list[str]:
        """What the logged keys start with, in validation and in these `splits`."""
        return [self._name("", split) for split in ("val", *splits)]

    def _named(self, by_split: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
        return {
            split: {self._name(key, split): value for key, value in values.items()}
            for split, values in by_split.items()
        }

    def _name(self, key: str, split: str) -> str:
        """The logged key. A split other than validation comes first, and a loader's number last, as in Lightning."""
        stage, part, _ = Split.parse(split)
        name = stage if not part or part.isdigit() else part
        before = "" if name in ("val", "validate") else f"{name}/"
        after = f"/dataloader_idx_{part}" if part.isdigit() else ""
        return f"{self._prefix}{before}{key}{after}"

    def _loggers(self, trainer: Trainer, kind: str) -> list[Any]:
        """The Trainer's loggers of one kind. Only one rank may draw in them."""
        return [one for one in trainer.loggers if is_a(type(one), f"lightning.{kind}") and self._session.ranks.writes]

    def _tensorboards(self, trainer: Trainer) -> list[Any]:
        return [logger.experiment for logger in self._loggers(trainer, "TensorBoardLogger")]


def _put_in_columns(trainer: Trainer, columns: list[dict[str, Tensor]], by_split: dict[str, dict[str, float]]) -> None:
    """Put values into an evaluation's results, which have one column for each loader, as `LightningModule.log` would.

    That method knows only the last of several loaders, and is slow for hundreds of keys.
    Lightning's table shows a column's last value for each key without its loader's number, so its own come last.
    """
    tensors = [_as_tensors(trainer, values) for values in by_split.values()]
    everything = {key: value for values in tensors for key, value in values.items()}
    for index, column in enumerate(columns):
        own = tensors[index] if len(tensors) == len(columns) else {}
        column.update({key: value for key, value in everything.items() if key not in own} | own)
    trainer.callback_metrics.update(everything)
    trainer.logged_metrics.update(everything)


def _without_colons(values: Mapping[str, float]) -> dict[str, float]:
    """In a checkpoint's file name a colon starts a format, so monitors also get "relu:0" as "relu.call_0"."""
    return {re.sub(r":(\d+)", r".call_\1", key): value for key, value in values.items() if re.search(r":\d", key)}


def _as_tensors(trainer: Trainer, values: Mapping[str, float]) -> dict[str, Tensor]:
    device = trainer.lightning_module.device
    dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
    return {key: torch.tensor(value, dtype=dtype, device=device) for key, value in values.items()}
