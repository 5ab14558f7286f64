"""Choosing layers, hooking them, and turning their outputs into points. Nothing here is public."""

from torchmanifold.capture._hooks import LayerHooks
from torchmanifold.capture._isolation import HOOKING, Silencer, is_sharded, own_randomness, parts_of, undisturbed
from torchmanifold.capture._open_batch import CapturedLayer
from torchmanifold.capture._trees import mapped, tensors_in
from torchmanifold.capture.batches._batch import Batch, read_batch
from torchmanifold.capture.batches._calls import WatchedCall, parameters_of
from torchmanifold.capture.batches._targets import TargetKind
from torchmanifold.capture.layers._choice import LayerChoice
from torchmanifold.capture.layers._names import (
    INPUT,
    Layer,
    Layers,
    as_requests,
    descendants,
    networks_of,
    unwrap,
    within_data_parallel,
)
from torchmanifold.capture.points._options import OutputOptions
from torchmanifold.capture.points._pooling import Pooling, main_tensor
