"""Functions from a `Report` to a matplotlib figure. Each draws into `ax` if it is given one, in the current style.

`__all__` is public. The other names are for the rest of the package.
"""

from torchmanifold.plots._changes import differences, drivers
from torchmanifold.plots._details import alignment, hebbian, multiscale, twist
from torchmanifold.plots._gallery import pictures
from torchmanifold.plots._manifolds import classes, dichotomies, twist_space
from torchmanifold.plots._measures import epochs, heat_map, layers, metric, steps
from torchmanifold.plots._page import notebook_view, write_page
from torchmanifold.plots._released import released_pictures
from torchmanifold.plots._rendering import Picture

__all__ = [
    "alignment",
    "classes",
    "dichotomies",
    "differences",
    "drivers",
    "epochs",
    "heat_map",
    "hebbian",
    "layers",
    "metric",
    "multiscale",
    "steps",
    "twist",
    "twist_space",
]
