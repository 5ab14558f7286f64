"""Lets `python -m torchmanifold` run the command."""

from torchmanifold.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
