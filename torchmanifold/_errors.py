"""The package's warning, errors and progress bar, and the checks of options that every part shares.

Each `check_*` function raises an `OptionError` that names the option, what it may be, and the value that it got.
"""

import difflib
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True)
class Note:
    """A warning, and the mark that it may leave on the values concerned. `str` gives its text for the user.

    A *warning* is said once, and is kept in the report. A *mark* stays beside a value in every table and plot.
    """

    code: str
    """Names the cause. A run warns once of each code and layer, however the figures in the message change."""
    message: str
    """Whole sentences that give the cause and the fix. If there are `fields`, it has `{name}` in place of each."""
    fields: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The parts of the message that vary. One named `in_models` is an aside that `analyze` leaves out."""
    mark: str | None = None
    """A short phrase, such as "unequal classes"."""
    is_about_labels: bool = False
    """If so, its mark goes only on the analyses that use labels."""
    is_routine: bool = False
    """If so, healthy layers get it too, and a run keeps it in the report without raising a warning."""
    rules_layer_out: bool = False
    """If so, the default choice of layers prefers those that do not get it."""

    @classmethod
    def of(cls, note: "Note | str") -> "Note":
        """A plain message as a note. It is its own code."""
        return cls(note, note) if isinstance(note, str) else note

    @classmethod
    def of_error(cls, error: BaseException, before: str = "") -> "Note":
        """The note that describes an error, after the words `before`.

        An error has no code. Its text stands for one, without the numbers that are no part of a name.
        """
        text = before + describe(error)
        return cls(re.sub(r"(?<![\w.'])\d[\d.,]*", "", text), text)

    def after(self, words: str) -> "Note":
        """The same note with `words`, which hold no braces, before its code and its message."""
        return replace(self, code=words + self.code, message=words + self.message)

    def __str__(self) -> str:
        translate, fields = _WORDING.get()
        return translate(self.message.format_map({**self.fields, **fields}) if self.fields else self.message)


class ManifoldWarning(UserWarning):
    """A result is missing, or needs care to read.

    Its message gives the cause and what to do. To silence all of them, filter by this category:

    >>> warnings.filterwarnings("ignore", category=ManifoldWarning)
    """


class OptionError(ValueError):
    """An option is wrong whatever the data."""


class TooLargeError(ValueError):
    """A problem was refused because it would not fit in memory."""


_WORDING: ContextVar[tuple[Callable[[str], str], Mapping[str, str]]] = ContextVar("wording", default=(str, {}))
_COLLECTED: ContextVar[list[Note] | None] = ContextVar("collected", default=None)
_NAME_IN_BACKTICKS = re.compile(r"`([\w.]+)(?:=([^`]*))?`")
# torch's CPU allocator, numba's and pandas' raise no MemoryError.
_FAILED_ALLOCATION = re.compile("allocate memory|out of memory|bad_alloc")
SAMPLE_LESS = (
    "There is not enough memory. Analyse a sample, with `samples_per_class`, `max_classes`, `max_samples` or "
    "`max_features`."
)


@contextmanager
def speaking(translate: Callable[[str], str], **fields: str) -> Iterator[None]:
    """Within this block, word every message for one interface, such as the command line.

    Messages name options in backticks and as the Tracker has them, such as `unpack=`. `translate` gives those the
    interface's own names, through `respelled`, and must leave its own results alone. `fields` replace the notes' fields
    of the same names. The wording of an enclosing block is applied after this one's.
    """
    outer, outer_fields = _WORDING.get()
    token = _WORDING.set((lambda message: outer(translate(message)), {**outer_fields, **fields}))
    try:
        yield
    finally:
        _WORDING.reset(token)


def respelled(message: str, spell: Callable[[str, str | None], str | None]) -> str:
    """`message` with `spell(name, value)` in place of each `name` or `name=value` in backticks, unless that is None."""
    return _NAME_IN_BACKTICKS.sub(lambda found: spell(found[1], found[2]) or found[0], message)


@contextmanager
def collecting_notes(notes: list[Note] | None = None) -> Iterator[list[Note]]:
    """Within this block and thread, `warn` raises no warning. It adds to `notes` or a new list, which is yielded."""
    notes = [] if notes is None else notes
    token = _COLLECTED.set(notes)
    try:
        yield notes
    finally:
        _COLLECTED.reset(token)


def warn(note: Note | str) -> None:
    """Raise a `ManifoldWarning`, in the words of the interface in use."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(Note.of(note))
    else:
        warnings.warn(ManifoldWarning(str(Note.of(note))), stacklevel=3)


def progress_bar(name: str, items: Iterable[Any] | None = None, is_wanted: bool = True, **options: Any) -> Any:
    """A bar that appears after a second, on a terminal or in a notebook, and never in a redirected log."""
    from tqdm.auto import tqdm  # slow to import

    return tqdm(items, desc=name, delay=1, leave=False, disable=None if is_wanted else True, **options)


def describe(error: BaseException) -> str:
    """An error as text for a note. A `ValueError`, as ours are, explains itself; others are named by their type."""
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error says that an allocation failed, on the CPU or on an accelerator."""
    return type(error).__name__.endswith("MemoryError") or bool(_FAILED_ALLOCATION.search(str(error)))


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


class WarnOnce:
    """Warns once of each note's code, even if its figures change from epoch to epoch."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str]] = set()

    def __call__(self, note: Note | str, layers: list[str] | None = None) -> None:
        """Raise the warning, naming those of `layers` that have not had it yet."""
        note = Note.of(note)
        new = [layer for layer in layers or [""] if (layer, note.code) not in self._seen]
        self._seen.update((layer, note.code) for layer in new)
        if new and layers:
            names = f"{'Layers' if len(new) > 1 else 'Layer'} {', '.join(map(repr, new))}: "
            warn(Note(note.code, "{layers}{note}", {"layers": names, "note": note}))
        elif new:
            warn(note)
