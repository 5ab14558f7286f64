"""The callback for `transformers.Trainer`.

That Trainer shows callbacks no evaluation batch, so `ManifoldTrainerCallback` runs the model on the evaluation set
itself, through a `Session`, after each of the Trainer's own evaluations.

- `_callback`: what happens at each of the Trainer's events.
- `_trainer`: what we need of a Trainer beyond its events, such as its loggers.
- `_hiding`: keeps our keys out of the objective of a search and out of the model card.
"""

try:
    import transformers
except ImportError as error:
    raise ImportError("ManifoldTrainerCallback needs `pip install 'torchmanifold[huggingface]'`.") from error

from torchmanifold.huggingface._callback import ManifoldTrainerCallback

__all__ = ["ManifoldTrainerCallback"]
