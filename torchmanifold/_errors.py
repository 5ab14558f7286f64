"""The package's warning, errors and progress bar, and the checks of options that every part shares.

Each `check_*` function raises an `OptionError` that names the option, what it may be, and the value that it got.
"""

import difflib
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True)
class Note:
    """Something that the user should know before trusting a value. Its fields, not its words, say where it goes."""

    message: str
    """Whole sentences that give the cause and the fix. They are kept in the report, and raised as a warning."""
    mark: str | None = None
    """A short phrase, such as "unequal classes", that tables and plots show beside the values concerned."""
    is_about_labels: bool = False
    """If so, its mark goes only on the analyses that use labels."""
    is_routine: bool = False
    """If so, healthy layers get it too, and a run keeps it in the report without raising a warning."""


class ManifoldWarning(UserWarning):
    """A result is missing, or needs care to read.

    Its message gives the cause and what to do. To silence all of them, filter by this category:

    >>> warnings.filterwarnings("ignore", category=ManifoldWarning)
    """


class OptionError(ValueError):
    """An option is wrong whatever the data."""


class TooLargeError(ValueError):
    """A problem was refused because it would not fit in memory."""


_TRANSLATION: ContextVar[Callable[[str], str]] = ContextVar("translation", default=str)
_COLLECTED: ContextVar[list[Note] | None] = ContextVar("collected", default=None)


@contextmanager
def speaking(translate: Callable[[str], str]) -> Iterator[None]:
    """Within this block, pass every message through `translate` before the user sees it.

    Messages name options as the Tracker has them, such as `unpack=`. The commands turn those into their flags, and
    the Metric into its arguments. A message may be translated twice, so `translate` must leave its own words alone.
    """
    token = _TRANSLATION.set(translate)
    try:
        yield
    finally:
        _TRANSLATION.reset(token)


def in_users_words(message: str) -> str:
    """`message` after the translation of the innermost `speaking` block, if there is one."""
    return _TRANSLATION.get()(message)


@contextmanager
def collecting_notes() -> Iterator[list[Note]]:
    """Within this block, `warn` adds to the list that is yielded, and raises no warning. Each thread has its own."""
    notes: list[Note] = []
    token = _COLLECTED.set(notes)
    try:
        yield notes
    finally:
        _COLLECTED.reset(token)


def warn(note: Note | str) -> None:
    """Raise a `ManifoldWarning`, in the words of the interface in use."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(Note(in_users_words(note)) if isinstance(note, str) else note)
    else:
        warnings.warn(ManifoldWarning(in_users_words(note if isinstance(note, str) else note.message)), stacklevel=3)


def progress_bar(name: str, items: Iterable[Any] | None = None, is_wanted: bool = True, **options: Any) -> Any:
    """A bar that appears after a second, on a terminal or in a notebook, and never in a redirected log."""
    from tqdm.auto import tqdm  # slow to import

    return tqdm(items, desc=name, delay=1, leave=False, disable=None if is_wanted else True, **options)


def describe(error: BaseException) -> str:
    """An error as text for a note. A `ValueError`, as ours are, explains itself; others are named by their type."""
    return in_users_words(str(error)) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def closest(name: object, known: Iterable[str]) -> str:
    """The known names nearest to `name`, for an error message."""
    return ", ".join(map(repr, difflib.get_close_matches(str(name), list(known), n=4, cutoff=0)))


def check_choice(option: str, value: object, choices: Collection[str | None]) -> None:
    if not (isinstance(value, str | None) and value in choices):
        raise OptionError(f"Expected `{option}` to be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"Expected `{option}` to be an integer of at least {least}, got {value!r}.")


def check_number(option: str, value: object, above: float = -math.inf, most: float = math.inf) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not above < float(value) <= most:
        lower = f" above {above}" if above > -math.inf else ""
        upper = f" and at most {most}" if most < math.inf else ""
        raise OptionError(f"Expected `{option}` to be a finite number{lower}{upper}, got {value!r}.")


def check_switch(option: str, value: object) -> None:
    if not isinstance(value, bool):
        raise OptionError(f"Expected `{option}` to be True or False, got {value!r}.")


def cause_of(note: str) -> str:
    """A message without its figures, which is the same each time that one cause comes up."""
    return re.sub(r"[\d.,]+", "", note)


class WarnOnce:
    """Warns of each cause once, even if its figures change from epoch to epoch."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str]] = set()

    def __call__(self, note: str, layers: list[str] | None = None) -> None:
        """Raise the warning, naming those of `layers` that have not had it yet."""
        cause = cause_of(note)
        new = [layer for layer in layers or [""] if (layer, cause) not in self._seen]
        self._seen.update((layer, cause) for layer in new)
        if new and layers:
            noun = "Layers" if len(new) > 1 else "Layer"
            warn(f"{noun} {', '.join(map(repr, new))}: {note}")
        elif new:
            warn(note)
