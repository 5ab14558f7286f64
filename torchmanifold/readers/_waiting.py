"""A clock on the terminal for work that has no steps to count in a progress bar."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchmanifold._errors import progress_bar


@contextmanager
def waiting(activity: str, shown: bool) -> Iterator[None]:
    """On a terminal or in a notebook, show the time that has passed, once it is over a second."""
    is_done = threading.Event()
    clock = progress_bar(activity, is_wanted=shown, bar_format="{desc}: {elapsed}")

    def tick() -> None:
        while not is_done.wait(1):
            clock.update()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        is_done.set()
        ticker.join()
        clock.close()
