"""The `torchmanifold` command. Nothing heavy is imported until the flags have been read."""

import io
import os
import sys
import warnings
from importlib import import_module

from torchmanifold._errors import ManifoldWarning
from torchmanifold.cli._parser import parse


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may hold letters that the terminal lacks
    try:
        command, flags = parse(sys.argv[1:] if arguments is None else arguments)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ManifoldWarning)
            import_module(f"{__name__}._{command}").run(flags)
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # the user's own model and data code runs here too, and may raise anything
        if os.environ.get("TORCHMANIFOLD_TRACEBACK"):
            raise
        is_explained = isinstance(error, ValueError | OSError | ImportError)
        hint = "(Set TORCHMANIFOLD_TRACEBACK=1 for the traceback.)"
        _say("error", str(error) if is_explained else f"{type(error).__name__}: {error} {hint}")
        return 1
    for message in dict.fromkeys(str(one.message) for one in caught if one.category is ManifoldWarning):
        _say("warning", message)
    return 0


def _say(kind: str, message: str) -> None:
    line = "".join(letter if letter.isprintable() else " " for letter in " ".join(message.split()))
    print(f"torchmanifold: {kind}: {line}", file=sys.stderr)
