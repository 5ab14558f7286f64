"""Reading users' files and arrays, without ever running a pickle. Nothing here is public.

`_sources` finds the features and labels, in a tree of arrays (`_files`) or in a table (`_tables`, `_columns`).
`_axes` turns them into one row per point, and `_recording` deals with gaps and says what was done.
"""

from torchmanifold.readers._memory import explaining_memory, without_allocator
from torchmanifold.readers._recording import Recording, read_recording
from torchmanifold.readers._request import ReadOptions
from torchmanifold.readers._waiting import waiting
from torchmanifold.readers.arrays._files import existing_file, load_tensors
