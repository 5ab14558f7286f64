"""When a callback measures, on which loaders, and under which key a checkpoint keeps its report."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from torchmanifold._errors import OptionError, check_count
from torchmanifold.tracker._config import Config
from torchmanifold.tracker._session import Session
from torchmanifold.tracker._split import Split
from torchmanifold.tracker.collect._loaders import length_of

VALIDATION = "val"


class Schedule:
    """The part of a callback that decides when to measure. Its history is the report's, so it resumes with that."""

    def __init__(self, session: Session, every_n_epochs: int, loader: Any, prefix: str) -> None:
        check_count("every_n_epochs", every_n_epochs)
        self._session, self._every_n_epochs = session, every_n_epochs
        self.loaders = _named(loader)
        """The loaders that the user gave the callback, by the names of their splits."""
        lengths = {name: True if length_of(own) is None else len(own) for name, own in self.loaders.items()}
        batches = lengths if isinstance(loader, Mapping) else lengths.get(VALIDATION)
        self._settings = session.journal.add_settings(
            every_n_epochs=every_n_epochs, prefix=prefix, loader_batches=batches
        )

    def state_key(self, owner: str) -> str:
        """The key of the callback's state in a checkpoint: `owner`, and the settings that differ from the defaults.

        Defaults are left out, so that adding an option to the package does not orphan stored states.
        """
        defaults = Schedule(Session(Config()), 1, None, "")._settings
        changed = {name: value for name, value in self._settings.items() if value != defaults[name]}
        return owner + json.dumps(changed, sort_keys=True)

    def training_history(self) -> list[Any]:
        """The measurements and unfinished passes that were made during training, and not by a separate evaluation."""
        begun: list[Any] = [*self._session.journal.report.measurements, *self._session.unfinished]
        splits = {text: Split.parse(text) for text in {made.split for made in begun}}
        own = {text for text, split in splits.items() if not split.run and split.name in (VALIDATION, *self.loaders)}
        return [made for made in begun if made.split in own]

    def is_due(self, epoch: int) -> bool:
        """Whether to measure in this epoch: it is the first, the same as the last, or `every_n_epochs` after that."""
        epochs = [made.epoch for made in self.training_history() if made.epoch is not None and made.epoch >= 0]
        return not epochs or not 0 < epoch - epochs[-1] < self._every_n_epochs

    def refuse_to_be_monitored(self, key: str, by: str, names: Iterable[str]) -> None:
        """With `background`, raise if `key` is one of ours under one of the `names` that are put before those."""
        config, unnamed = self._session.config, [key.removeprefix(name) for name in names if key.startswith(name)]
        if config.background and any(map(config.plan.gives, unnamed)):
            raise OptionError(
                f"{by} needs {key!r} as soon as it is measured, but with `background=True` it comes later, so an "
                "older value would decide. Leave `background` out, or monitor one of the model's own metrics."
            )

    def start_run(self, step: int) -> None:
        """If training starts again before the report's last step, set the earlier run aside."""
        if any((made.step or 0) > step for made in self.training_history()):
            self._session.journal.set_run_aside()


def _named(loader: Any) -> dict[str, Any]:
    """Check a callback's `loader` option, and give each loader the name of its split."""
    loaders = dict(loader) if isinstance(loader, Mapping) else {} if loader is None else {VALIDATION: loader}
    if isinstance(loader, Mapping) and not loaders:
        raise OptionError("`loader` is an empty mapping. Name its loaders, as in {'train': ..., 'val': ...}.")
    for name, own in loaders.items():
        if not isinstance(name, str) or not name or name.isdigit() or "/" in name or ":" in name:
            raise OptionError(
                f"Expected the loaders' names to be words without '/' or ':', such as 'train', got {name!r}."
            )
        if not hasattr(own, "__iter__") or hasattr(own, "__next__"):
            raise OptionError("Expected `loader` to give batches again every epoch, as a DataLoader or a list does.")
    return loaders
