"""Turning a failed allocation into advice on the options that need less memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchmanifold._errors import SAMPLE_LESS, TooLargeError, is_out_of_memory


@contextmanager
def explaining_memory(more_advice: str = "") -> Iterator[None]:
    """Turn running out of memory inside the block into a `TooLargeError` that says what to do."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise TooLargeError(f"{SAMPLE_LESS} {more_advice}".strip()) from error
        raise
