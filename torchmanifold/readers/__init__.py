"""Reading users' files and arrays into points and labels, without ever running a pickle. Nothing here is public.

A *point* is one trial or example, and a *feature* is one neuron, voxel or unit. A point may have a class *label*, and
*latents*, which are numbers that describe it. Each axis of the user's array has a *role*: point, feature, class or
time. Where the data leave a doubt, the reader warns or refuses, and names the option that settles it.

`read_recording`, in `_recording.py`, takes three steps:

1. `_sources.py` finds the features, labels and latents. `arrays/` opens files of arrays for it, and `tables/` opens
tables and tells their columns apart. These two folders do not import each other.
2. `_axes.py` uses the roles to arrange the features as one row per point, and pools over time.
3. `_recording.py` refuses or drops missing values, and writes down what was taken as what.

`_common.py` holds the options and the result of step 1. `_suspects.py` recognises columns that are no measurements.
`_foreign.py` unpacks compressed files, and names the formats that are not read. `_memory.py` explains running out of
memory, and `_waiting.py` shows the time that slow work has taken so far.
"""

from torchmanifold.readers._common import ReadOptions
from torchmanifold.readers._memory import explaining_memory
from torchmanifold.readers._recording import Recording, read_recording
from torchmanifold.readers._waiting import waiting
from torchmanifold.readers.arrays._files import existing_file, load_tensors
from torchmanifold.readers.tables._texts import read_texts
