"""Turns what a model's layers compute on a batch into points for the samples. Nothing here is public.

A layer's output does not say which axis runs over the examples, whether its rows are still in the batch's order, or
which of its steps are padding. A wrong guess would pair features with the wrong labels and still give a number. So
these facts, the layer's *layout*, are found once by experiment (*the check*) and applied to every later batch.

One batch, step by step. The user measures a layer "gru" with `pooling="mean"`. The batch holds 32 padded sentences as
`{"x": (32, 10), "attention_mask": (32, 10), "labels": (32,)}`, and the GRU returns `(10, 32, 64)`, steps first.

1. Before any batch, `LayerChoice` (_layer_choice.py) turns the name into a `Layer` with `find_layers`
   (layers/_names.py). Without names, `AutomaticChoice` (layers/_automatic.py) proposes some after a dry run in step 4.
2. `read_batch` (batches/_batch.py) makes a `Batch`: the inputs, 32 labels, and a `(32, 10)` mask. From the labels the
   tracker learns which examples could enter the sample, say 5. If there are none, nothing is hooked.
3. `Capture.start` has `LayerHooks` (_hooks.py) hook the model. The user's loop or the tracker then calls it.
4. On a first batch, a hook stops before that call, and `LayoutDetector` (check/_detector.py) has `LayoutCheck`
   (check/_check.py) run it on a few examples. Eight give `(10, 8, 64)` and seven give `(10, 7, 64)`, so axis 1 is the
   batch. In another order the rows follow their examples. With 2 steps of padding cut, axis 0 shrinks by 2, so it runs
   over the mask's steps. An `OutputLayout` (check/_layout.py) keeps these findings.
5. The real call runs, and the GRU's hook hands its output to `OpenBatch.read` (points/_open_batch.py).
6. `OutputArranger` (points/_arranging.py) applies the layout, which gives `(32, 10, 64)` and the valid steps.
7. `candidates_of` (points/_candidates.py) takes the 5 wanted examples, and a `Pooling` (_pooling.py) averages their
   valid steps, giving `(5, 64)`. The samples copy these points at once, before the model can overwrite them.
8. `Capture.finish` removes the hooks and returns a `CapturedLayer` for each layer, with its points or its error, and
   its warnings. After the first batch, `LayerChoice.settle` keeps the layers that ran.

Imports run down this list.

    _own_run.py                   the block in which we run the model on a loader ourselves
    _capture.py                   `Capture`, the one door: `read`, `start`, `run` and `finish` a batch
    _layer_choice.py, _hooks.py   the layers that are measured, and the hooks on them
    _repeats.py                   notices a network that runs twice a batch, as a GAN's discriminator does
    points/                       from a layer's output to points
    check/                        the experiments that find each layer's layout
    _early_stop.py                ends a forward pass of our own once the wanted layers have run
    batches/                      the inputs, labels and masks of a batch, and the calls that a model gets
    layers/                       naming layers, proposing some, and the options of each
    isolation/, _trees.py         running a model without a trace; finding tensors in nested containers
    _pooling.py, _compat.py       the poolings; what we know of other libraries
"""

from torchmanifold.capture._capture import Capture
from torchmanifold.capture._compat import is_a
from torchmanifold.capture._own_run import own_run
from torchmanifold.capture._pooling import POOLINGS, PoolingOption, pooling_for_per_step
from torchmanifold.capture._trees import main_tensor
from torchmanifold.capture.batches._batch import Batch, read_batch
from torchmanifold.capture.batches._targets import TargetKind
from torchmanifold.capture.isolation._guard import Silencer, parts_of
from torchmanifold.capture.isolation._randomness import devices_of, own_randomness
from torchmanifold.capture.layers._names import INPUT, Layer, Layers, as_requests, descendants, unwrap
from torchmanifold.capture.layers._options import CaptureOptions, for_layer
from torchmanifold.capture.points._candidates import ArrangedOutput, candidates_of
