"""The `torchmanifold` command, with the subcommands `demo`, `probe`, `analyze` and `report`.

`main` parses the flags, and only then imports the subcommand's file and calls its `run`, so `--help` loads no torch.
Each error or warning is printed as one line, with flags in place of the names of Python's options.

- `_parser.py`: the flags and config files.
- `_messages.py`: putting flags into messages.
- `_demo.py`, `_probe.py`, `_analyze.py` and `_report.py`: one subcommand each.
- `_shared.py`: turning flags into options, and saving and printing results.
- For `probe`, `_models.py` and `_hub.py` build the model, and `_weights.py` loads its weights. `_datasets.py` opens
  the data, and `_images.py` chooses the examples to run the model on.
"""

import gc
import io
import logging
import os
import sys
import warnings
from functools import partial
from importlib import import_module
from types import ModuleType

from torchmanifold._errors import ManifoldWarning, speaking
from torchmanifold.cli._messages import PAIRS, in_flags
from torchmanifold.cli._parser import asks_for_analyses, parse


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may hold letters that the terminal lacks
    logging.getLogger("torchmanifold.overhead").setLevel(logging.ERROR)  # its advice is for users' own training runs
    is_own_process = arguments is None
    arguments = sys.argv[1:] if arguments is None else arguments
    names: list[str] = []
    try:
        if asks_for_analyses(arguments):
            print(import_module(f"{__name__}._shared").list_of_analyses())
            return 0
        command, flags = parse(arguments)
        names = list(flags.as_dict())
        with warnings.catch_warnings(record=True) as caught, speaking(partial(in_flags, flags=names), pairs=PAIRS):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ManifoldWarning)
            _load(command, is_own_process).run(flags)
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # the user's own model and data code runs here too, and may raise anything
        if os.environ.get("TORCHMANIFOLD_TRACEBACK"):
            raise
        is_explained = isinstance(error, ValueError | OSError | ImportError)
        hint = "(Set TORCHMANIFOLD_TRACEBACK=1 for the traceback.)"
        _say("error", in_flags(str(error), names) if is_explained else f"{type(error).__name__}: {error} {hint}")
        return 1
    for message in dict.fromkeys(str(one.message) for one in caught if one.category is ManifoldWarning):
        _say("warning", message)
    return 0


def _load(command: str, is_own_process: bool) -> ModuleType:
    """Import a subcommand's file. In our own process, garbage collection skips the objects that the import makes.

    Importing torch and Lightning makes millions of objects that never become garbage, and scanning them is slow.
    """
    if is_own_process:
        gc.disable()
    module = import_module(f"{__name__}._{command}")
    if is_own_process:
        gc.freeze()
        gc.enable()
    return module


def _say(kind: str, message: str) -> None:
    """Print an error or a warning to stderr, as one line without control characters."""
    line = "".join(letter if letter.isprintable() else " " for letter in " ".join(message.split()))
    print(f"torchmanifold: {kind}: {line}", file=sys.stderr)
