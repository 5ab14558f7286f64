"""When a callback measures, on which loaders, and under which key a checkpoint keeps its report."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torchmanifold._errors import OptionError, check_count
from torchmanifold.report import Measurement
from torchmanifold.results import plain
from torchmanifold.tracker._loaders import length_of
from torchmanifold.tracker._recorder import Recorder

VALIDATION = "val"


class Schedule:
    """The part of a callback that decides when to measure. Its history is the report's, so it resumes with that."""

    def __init__(self, recorder: Recorder, every_n_epochs: int, loader: Any, prefix: str) -> None:
        check_count("every_n_epochs", every_n_epochs)
        self.loaders = _named(loader)
        """The loaders that the user gave the callback, by the names of their splits."""
        self._recorder, self._every_n_epochs = recorder, every_n_epochs
        lengths = {name: True if length_of(one) is None else len(one) for name, one in self.loaders.items()}
        batches = lengths if isinstance(loader, Mapping) else lengths.get(VALIDATION)
        own = {"every_n_epochs": every_n_epochs, "prefix": prefix, "loader_batches": batches}
        self._settings = recorder.report.settings = recorder.report.settings | plain(own)

    def state_key(self, owner: str) -> str:
        """The key of the callback's state in a checkpoint: `owner`, and the settings that differ from the defaults.

        Defaults are left out, so that adding an option to the package does not orphan stored states.
        """
        defaults = Schedule(Recorder(), 1, None, "")._settings
        changed = {name: value for name, value in self._settings.items() if value != defaults[name]}
        return owner + json.dumps(changed, sort_keys=True)

    def training_history(self) -> list[Measurement]:
        """The measurements that were made during training, and not by a separate evaluation."""
        splits = {VALIDATION, *self.loaders}
        begun = [*self._recorder.report.measurements, *self._recorder.unfinished]
        return [one for one in begun if one.split.partition("/")[0] in splits]

    def is_due(self, epoch: int) -> bool:
        """Whether to measure in this epoch: it is the first, the same as the last, or `every_n_epochs` after that."""
        epochs = [one.epoch for one in self.training_history() if one.epoch is not None and one.epoch >= 0]
        return not epochs or not 0 < epoch - epochs[-1] < self._every_n_epochs

    def refuse_to_be_monitored(self, key: str, by: str, names: Iterable[str]) -> None:
        """With `background`, raise if `key` is one of ours under one of the `names` that are put before those."""
        unnamed = [key.removeprefix(name) for name in names if key.startswith(name)]
        if self._recorder.background is not None and any(map(self._recorder.options.plan.gives, unnamed)):
            raise OptionError(
                f"{by} needs {key!r} as soon as it is measured, but with `background=True` it comes later, so an "
                "older value would decide. Leave `background` out, or monitor one of the model's own metrics."
            )

    def set_earlier_run_aside(self, step: int) -> None:
        """If training starts again before the report's last step, move the old curves to splits such as `run 1:val`."""
        if not any((one.step or 0) > step for one in self.training_history()):
            return
        report = self._recorder.report
        run = 1 + len({split.partition(":")[0] for split in report.splits if ":" in split})
        report.measurements = [
            one if ":" in one.split else replace(one, split=f"run {run}:{one.split}") for one in report.measurements
        ]
        report.metrics = []  # they would be drawn beside the new run


def _named(loader: Any) -> dict[str, Any]:
    """Check a callback's `loader` option, and give each loader the name of its split."""
    loaders = dict(loader) if isinstance(loader, Mapping) else {} if loader is None else {VALIDATION: loader}
    if isinstance(loader, Mapping) and not loaders:
        raise OptionError("`loader` is an empty mapping. Name its loaders, as in {'train': ..., 'val': ...}.")
    for name, one in loaders.items():
        if not isinstance(name, str) or not name or name.isdigit() or "/" in name or ":" in name:
            raise OptionError(
                f"Expected the loaders' names to be words without '/' or ':', such as 'train', got {name!r}."
            )
        if not hasattr(one, "__iter__") or hasattr(one, "__next__"):
            raise OptionError("Expected `loader` to give batches again every epoch, as a DataLoader or a list does.")
    return loaders
