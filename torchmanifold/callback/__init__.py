"""The Lightning callback."""

from torchmanifold.callback._callback import ManifoldCallback

__all__ = ["ManifoldCallback"]
