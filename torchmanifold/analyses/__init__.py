"""The table of named analyses, and running them on a sample. Nothing here is public."""

from torchmanifold.analyses._entry import Analysis, Curve, Measure
from torchmanifold.analyses._evaluate import Outcome, evaluate, failed
from torchmanifold.analyses._measurement import Measurement
from torchmanifold.analyses._plan import Analyses, AnalysisPlan, make_plan
from torchmanifold.analyses._table import ANALYSES, DEFAULT_ANALYSES, Glossary, built_in_measure
