"""Prints the oldest version of each requirement that pyproject.toml allows, for pip. torch stays as it is."""

from pathlib import Path

import tomllib

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
# These must be as old as Lightning and transformers.
companions = [one for one in extras["test"] if one.startswith(("pytorch-lightning", "rich", "peft"))]
for requirement in [*project["dependencies"], *extras["huggingface"], *extras["readers"], *companions]:
    if not requirement.startswith("torch>"):
        print(requirement.replace(">=", "=="))
