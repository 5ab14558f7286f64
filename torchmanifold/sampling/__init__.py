"""A bounded, seeded sample of a stream of points. Nothing here is public."""

from torchmanifold.sampling._arrays import SampleArrays, as_arrays
from torchmanifold.sampling._class_counts import ClassCounts
from torchmanifold.sampling._gather import Gather, alone, gather_over, gather_with, is_distributed
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._pass_samples import CandidatePoints, LayerSamples, PassSamples, StagedPoints
from torchmanifold.sampling._sample import PointIdentities, Sample
from torchmanifold.sampling._sketch import sketch
