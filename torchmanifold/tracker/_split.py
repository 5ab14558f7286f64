"""`Split`, the name under which a report files the values of one loader."""

import re
from typing import NamedTuple


class Split(NamedTuple):
    """A report stores it as text, such as "val", "val/1", "validate/news" or "run 2:train"."""

    name: str
    """The stage, such as "val" or "test", or the name that the user gave a loader."""
    part: str = ""
    """The number or the name of one among the stage's several loaders."""
    run: int | None = None
    """The number of the earlier run that it belongs to; None for the present run."""

    @classmethod
    def parse(cls, text: str) -> "Split":
        earlier = re.match(r"run (\d+):", text)
        name, _, part = text[earlier.end() if earlier else 0 :].partition("/")
        return cls(name, part, int(earlier[1]) if earlier else None)

    def __str__(self) -> str:
        return (f"run {self.run}:" if self.run else "") + self.name + (f"/{self.part}" if self.part else "")
