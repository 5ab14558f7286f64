"""`Report`, which holds a run's measurements and writes its files, and `compare`.

This folder is a thin public layer, in the one file `_report.py`. The numbers, tables and sentences come from
`torchmanifold.results`, and the figures and the page from `torchmanifold.plots`.
"""

from torchmanifold.report._report import Report
from torchmanifold.results import Comparison, Difference, Measurement, compare

__all__ = ["Comparison", "Difference", "Measurement", "Report", "compare"]
