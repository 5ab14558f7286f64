"""Results: the table, its files, and the page. Plots are in `torchmanifold.plots`."""

from torchmanifold.report._measurement import Measurement
from torchmanifold.report._report import Report

__all__ = ["Measurement", "Report"]
