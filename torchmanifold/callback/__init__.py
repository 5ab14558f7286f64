"""The Lightning callback.

`ManifoldCallback` turns Lightning's hooks into the steps of a `Session`. Normally it watches the validation pass that
runs anyway. For `loader=` and for the baseline it runs the model itself.

- `_callback`: which hook does what.
- `_publisher`: hands the values to Lightning's loggers, its monitors and its table of results.
- `_trainer`: what we need of a Trainer beyond its hooks, such as its loaders.
- `_spawn`: brings the report back from the workers of `ddp_spawn`.
- `_namespaces`: lets one callback serve both `lightning.pytorch` and `pytorch_lightning`.
"""

from torchmanifold.callback._callback import ManifoldCallback

__all__ = ["ManifoldCallback"]
