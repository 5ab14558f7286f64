"""The torchmetrics Metric, its bounded sample, and the table of named analyses."""

from torchmanifold.metric._metric import ManifoldMetric

__all__ = ["ManifoldMetric"]
