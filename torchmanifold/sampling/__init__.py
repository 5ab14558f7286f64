"""A bounded, seeded sample of a stream of points. Nothing here is public.

A validation set is too large to analyse, so each layer keeps only a few points of a few classes. Every point and every
class gets a pseudo-random *rank*, a hash of its identity and the seed, and the lowest ranks are kept. So the sample is
uniform, is the same for every layer and epoch, and does not depend on batch size or order of arrival. The samples of
several processes merge into exactly the sample that one process would have drawn.

- `_options`: the limits that the user sets.
- `_sample`: `Sample`, which keeps the lowest ranks of one stream. `_rows` holds their features, and
  `_class_counts` counts what went by.
- `_sketch`: the subset of units and the random projection that narrow a layer before its points are kept.
- `_pass_samples`: all the samples that one pass over a loader fills, for every layer, repeat and time step.
- `_fingerprints`: the hashes of inputs by which examples are told apart.
- `_gather`: exchanging samples between processes.
- `_arrays`: turns a finished sample into arrays, and notes what could mislead, such as repeated rows (`_repeats`),
  unequal classes, labels that are probably no classes (`_odd_labels`), or a few large features (`_scales`).
"""

from torchmanifold.sampling._arrays import SampleArrays, as_arrays
from torchmanifold.sampling._class_counts import ClassCounts
from torchmanifold.sampling._fingerprints import fingerprints_of, prefix_hashes
from torchmanifold.sampling._gather import Gather, Route, alone, gather_over, gather_with, is_distributed
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._pass_samples import CandidatePoints, LayerSamples, PassSamples, SampleKey, StagedPoints
from torchmanifold.sampling._rows import RowStore
from torchmanifold.sampling._sample import PointIdentities, Sample
from torchmanifold.sampling._scales import LARGE_TOKEN
from torchmanifold.sampling._sketch import narrowed, sketch
