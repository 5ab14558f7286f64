"""`probe`: one measurement of a trained model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import nn

from torchmanifold._errors import OptionError
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, PoolingOption
from torchmanifold.report import Report
from torchmanifold.tracker import Tracker
from torchmanifold.tracker import list_layers as list_layers


def probe(
    model: nn.Module,
    loader: Iterable[Any],
    layers: Layers | None = None,
    analyses: Analyses | None = None,
    *,
    pooling: PoolingOption | Mapping[str, PoolingOption] = "flatten",
    select: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
    batch_dim: int | Mapping[str, int] | None = None,
    unpack: Callable[[Any], Any] | None = None,
    forward: Callable[[Any, Any], Any] | None = None,
    repeats: int = 1,
    per_step: bool = False,
    max_batches: int | None = None,
    progress: bool = True,
    **metric_options: Any,
) -> Report:
    """Run `model` in evaluation mode on its own device, and analyse its layers.

    Batches that hold no row for the sample are skipped. The model, its modes and the random generators are
    left as they were. Under `torch.distributed` it measures on this process alone.

    Args:
        model: any module.
        loader: any iterable of batches.
        max_batches: the most batches to read. An endless stream needs it.
        layers, analyses, pooling, select, batch_dim, unpack, forward, repeats, per_step, progress: as in `Tracker`.
        metric_options: as in `ManifoldMetric`.

    Returns:
        A `Report`, with a measurement of each layer.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> model = nn.Sequential(nn.Linear(200, 300), nn.ReLU())
    >>> probe(model, [gaussian_manifolds()], layers=["input", "1"], analyses=["glue"]).layers
    ['input', '1']
    """
    if "distributed" in metric_options:
        raise OptionError("`probe` has no option 'distributed'. To measure on several processes, use a `Tracker`.")
    if "background" in metric_options:
        raise OptionError("`probe` has no option 'background', since it returns the results. Use a `Tracker`.")
    options = {name: value for name, value in locals().items() if name not in ("loader", "metric_options")}
    tracker = Tracker(**options, distributed=False, **metric_options)
    tracker.measure(loader, epoch=None, split="probe")
    return tracker.report
