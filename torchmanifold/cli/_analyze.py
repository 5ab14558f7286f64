"""`torchmanifold analyze`: pass the flags to `torchmanifold.analyze`, and save and print its report."""

import os

from jsonargparse import Namespace

from torchmanifold._analyze import analyze
from torchmanifold.cli._shared import chosen_analyses, finish, results_folder, sample_options

_SAME_NAMED = (
    *("features", "latents", "groups", "ignore", "axes", "drop_missing", "header", "sheet", "decimal"),
    *("pooling", "window", "bin_size", "per_step", "repeats"),
)
"""The flags that go unchanged to the arguments of `analyze` with the same names."""


def run(flags: Namespace) -> None:
    analyses, options = chosen_analyses(flags), sample_options(flags)
    folder = results_folder(flags.out, inputs=[os.path.expanduser(flags.file), flags.labels, flags.groups])
    options |= {name: flags[name] for name in _SAME_NAMED}
    finish(analyze(flags.file, flags.labels, analyses, **options), flags, folder)
