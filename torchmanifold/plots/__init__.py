"""Functions from a `Report` to a matplotlib figure. Each draws into `ax` if it is given one, in the current style.

`__all__` is public. The other names are for the rest of the package.

The same functions draw the page, `report.html`. There each plot is a small *panel*, and a few panels with one caption
are a *picture*. No plot computes statistics: values, errors and tests all come from `torchmanifold.results`.

    the plots
      _measures.py   a measure against layers, epochs or time steps
      _changes.py    differences between runs, and what drove a change in capacity
      _details.py    matrices and curves from a layer's latest measurement
      _manifolds.py  the classes and conditions themselves, and each dichotomy
      _canvas.py     the axes, colours, titles and legends that they share
    the page
      _page.py       its sections, from the report's sentences, tables and pictures
      _gallery.py    which pictures a report gets
      _captions.py   how to read each kind of picture
      _rendering.py  drawing panels into PNG files
      _html.py       its style and its HTML elements
    _logged.py       the further pictures that TensorBoard and W&B get, under fixed names
"""

from torchmanifold.plots._changes import differences, drivers
from torchmanifold.plots._details import alignment, cka, hebbian, multiscale, twist
from torchmanifold.plots._gallery import pictures
from torchmanifold.plots._logged import released_pictures
from torchmanifold.plots._manifolds import classes, dichotomies, twist_space
from torchmanifold.plots._measures import epochs, heat_map, layers, metric, steps
from torchmanifold.plots._page import notebook_view, page_of, write_page
from torchmanifold.plots._rendering import Picture

__all__ = [
    "alignment",
    "cka",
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
