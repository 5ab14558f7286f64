"""Recognises the classes of other libraries, which may be optional or slow to import."""

from functools import lru_cache

# Lightning has two copies of every class.
_ALIASES = {"pytorch_lightning": "lightning", "lightning_fabric": "lightning"}


def is_a(kind: type, *names: str) -> bool:
    """`issubclass` by a library's and a class's name, as in `"lightning.Trainer"`. A user's `Trainer` is no such."""
    return not _names_of_bases(kind).isdisjoint(names)


@lru_cache(maxsize=1024)
def _names_of_bases(kind: type) -> frozenset[str]:
    libraries = {base: str(base.__module__).partition(".")[0] for base in kind.__mro__}
    return frozenset(f"{_ALIASES.get(library, library)}.{base.__name__}" for base, library in libraries.items())
