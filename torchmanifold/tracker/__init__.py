"""Measuring a model again and again. Only `Tracker` is public.

The `Recorder` is the core: it holds the options and the report, and makes a measurement in four steps.

1. `attach` finds the layers in a model, and gives an `AttachedModel`.
2. `begin` gives a `LoaderPass`, which samples the layers' outputs while one loader goes through the model. Either
   `run_pass` runs the model on it, or the pass *watches* a loop that does.
3. `conclude` merges the samples of all processes, analyses them, and adds a `Measurement` for each layer to the report.
   In its place, `hand_over` gives the merged samples to a worker process, and the results come out of `arrivals`.
4. `publish` brings the files in the output folder up to date.

A *driver* decides when those steps happen: the `Tracker` in a plain loop, and a callback in its Trainer.

- `_recorder`, `_options`, `_attached_model`, `_pass`, `_merging`, `_conclusion`, `_folder`: the core, in the order
  above. `_state` is what checkpoints hold of it.
- `_background`, `_worker`: the work that goes on beside training, and its process. `_overhead` recommends it.
- `_own_pass`: `run_pass`. `_shortcut` ends its forward passes early, and `_failures` stops all processes if one fails.
- `_positions`, `_loaders`: where a process's batches lie in the data set, and how long a loader is.
- `_tracker`, `_listing`: `Tracker` and `list_layers`.
- `_schedule`, `_logging`: what the callbacks share: when to measure, and what TensorBoard and W&B get.
"""

from torchmanifold.tracker._listing import LayerInfo, list_layers
from torchmanifold.tracker._loaders import GroupedLoader, stream_limit
from torchmanifold.tracker._logging import RunLog, flat_values
from torchmanifold.tracker._options import WITHOUT_EFFECT
from torchmanifold.tracker._own_pass import run_pass
from torchmanifold.tracker._pass import LoaderPass
from torchmanifold.tracker._recorder import Recorder
from torchmanifold.tracker._schedule import Schedule
from torchmanifold.tracker._tracker import Tracker, treat_as_a_repeat

__all__ = ["Tracker"]
