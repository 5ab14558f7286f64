"""The table of named analyses, and running them on a layer's sample. Nothing here is public but `Measurement`.

An *analysis*, such as `glue`, is a function from `functional` together with a description of its result. Each scalar
field of that result is a *measure*, which is logged under the *key* `<analysis>/<measure>`. The rest of the package
knows an analysis only through its entry in the table, so a new entry works in the Metric, the callbacks, the
commands and the plots at once.

- `_entry`: what an entry holds. `_capacity`, `_dimension`, `_readouts` and `_drift` hold the entries, and `_table`
  lists them. `_memory` is what an analysis keeps from one measurement for the next.
- `_plan`: checks the user's `analyses` option, and turns it into an `AnalysisPlan`.
- `_evaluate`: runs a plan on a sample and gives a `Measurement` (`_measurement`). Failures become NaN and a note.
- `_halves`: runs it again on random halves, for an error bar. `_marks` explains the marks that values may carry.
- `_separating`: finds the settings that make an inseparable recording separable.
- `_capacity_effects`, `_capacity_picture`: two small summaries of a GLUE result that reports keep.
"""

from torchmanifold.analyses._drift import cka_between
from torchmanifold.analyses._entry import FROM_SAMPLE, Analysis, Curve, Measure, Takes
from torchmanifold.analyses._evaluate import add_notes, cause_of, evaluate, failed
from torchmanifold.analyses._halves import with_halves
from torchmanifold.analyses._marks import MARKS
from torchmanifold.analyses._measurement import CHANCE, SHUFFLED, WAYS_TO_SEPARATE, Measurement
from torchmanifold.analyses._memory import Memory
from torchmanifold.analyses._plan import Analyses, AnalysisPlan, make_plan
from torchmanifold.analyses._separating import ways_to_separate
from torchmanifold.analyses._table import ANALYSES, DEFAULT_ANALYSES, Glossary, built_in_measure, owner_condition
