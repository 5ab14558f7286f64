"""`Tracker`, the one core that measures a model. The callbacks, `probe` and the commands drive it.

`__all__` is public. The other names are for those drivers.
"""

from torchmanifold.tracker._folder import harmlessly
from torchmanifold.tracker._listing import LayerInfo, list_layers
from torchmanifold.tracker._logging import LoggerViews, flat_values
from torchmanifold.tracker._pass import LoaderPass
from torchmanifold.tracker._schedule import Schedule
from torchmanifold.tracker._tracker import Tracker

__all__ = ["Tracker"]
