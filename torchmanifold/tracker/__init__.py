"""Measuring a model again and again. Only `Tracker` is public.

A *driver* says when to measure: the `Tracker` in a plain loop, or a callback in its Trainer. Data then goes one way.

    driver → session → collect → ranks → engine → journal → the driver's log

    session = Session(Config(layers=["hidden"]))
    session.attach(model)
    loader_pass = session.run(loader, "val", strict=True)    # or `begin`, to watch a loop that runs the model anyway
    session.submit([loader_pass], epoch, step, Address())    # the ranks merge their samples, and an engine gets them
    for measurements, address in session.poll():             # at once, or later with `background=True`
        ...
    session.finish()

Imports run down this list.

    _tracker.py, _listing.py   `Tracker` and `list_layers`
    drivers/                   what both callbacks share: when to measure, and what TensorBoard and W&B get
    _session.py                `Session`, which takes a measurement through the parts below. `_overhead.py` times it
    _journal.py, _state.py     the report and its files; what a checkpoint holds
    engine/                    a `SampledPass` becomes measurements, in this process or in a worker
    collect/                   a loader becomes a `SampledPass`
    _ranks.py                  `Solo` or `Group`: all that depends on the other ranks of a distributed run
    _config.py, _split.py      the options; the name of a split
"""

from torchmanifold.tracker._config import WITHOUT_EFFECT, Config
from torchmanifold.tracker._journal import harmlessly
from torchmanifold.tracker._listing import LayerInfo, list_layers
from torchmanifold.tracker._session import Session
from torchmanifold.tracker._split import Split
from torchmanifold.tracker._tracker import Tracker
from torchmanifold.tracker.collect._loaders import DeclaredLoader, stream_limit
from torchmanifold.tracker.collect._pass import LoaderPass
from torchmanifold.tracker.collect._sampler import Sampler
from torchmanifold.tracker.drivers._log import RunLog, flat_values
from torchmanifold.tracker.drivers._schedule import Schedule
from torchmanifold.tracker.engine._job import Address

__all__ = ["Tracker"]
