"""What can be known about a loader without reading from it."""

from typing import Any

from torch.utils.data import IterableDataset


def length_of(loader: Any) -> int | None:
    """Its number of batches, or None if it does not say. A DataLoader over a stream has a `__len__` that raises."""
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def stream_limit(
    loader: Any, name: str, training_loader: Any, of_training: list[Any], of_validation: Any
) -> int | None:
    """The most batches to read from a stream that was given to a callback, by its Trainer's limits.

    A stream may be endless, and rely on those limits. One that is the training data, or is named "train", gets the
    first of the limits `of_training` that is set. Any other gets the limit `of_validation`, or else the first of
    `of_training`, which is for one epoch. A limit is set if it is a positive integer.
    """
    data = getattr(loader, "dataset", loader)
    if length_of(loader) is not None and not isinstance(data, IterableDataset):
        return None
    is_training_data = name == "train" or data is getattr(training_loader, "dataset", training_loader)
    limits = [*of_training, of_validation] if is_training_data else [of_validation, of_training[0]]
    return next((limit for limit in limits if type(limit) is int and limit > 0), None)
