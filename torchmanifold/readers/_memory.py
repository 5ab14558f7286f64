"""Replacing the messages of a failed allocation with advice on the options that need less memory."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from torchmanifold._errors import TooLargeError

# Matches the error of NumPy's, pandas', numba's or torch's allocator, up to the end of the message.
_ALLOCATOR = re.compile(
    r"(\w*MemoryError\b|(RuntimeError|OSError|ParserError): [^\n]*(allocate memory|out of memory|bad_alloc)).*",
    re.DOTALL,
)
_ADVICE = (
    "There is not enough memory. Analyse a sample, with `samples_per_class`, `max_classes`, `max_samples` or "
    "`max_features`."
)


def advise_on_memory(message: str) -> str:
    """Return `message` with advice in place of an allocator's error text, if it quotes one."""
    return _ALLOCATOR.sub(_ADVICE, message)


@contextmanager
def explaining_memory(more_advice: str = "") -> Iterator[None]:
    """Turn running out of memory inside the block into a `TooLargeError` that says what to do."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or _ALLOCATOR.match(f"{type(error).__name__}: {error}"):
            raise TooLargeError(f"{_ADVICE} {more_advice}".strip()) from error
        raise
