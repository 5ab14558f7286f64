"""What the table holds for one analysis: all that the rest of the package knows of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

import numpy as np

from torchmanifold._tensors import FeatureMatrix


class Takes(Enum):
    """The second argument of an analysis's function."""

    NOTHING = "nothing"
    LABELS = "labels"
    OPTIONAL_LABELS = "optional labels"
    LATENTS = "latents"
    LATENTS_OR_LABELS = "latents or labels"
    """The latents, or else the labels as one-hot rows."""


@dataclass(frozen=True)
class AnalysisInput:
    """One layer's sample, ready to analyse."""

    cloud: FeatureMatrix
    labels: np.ndarray | None
    latents: np.ndarray | None
    groups: np.ndarray | None
    """The example of each point, where an example gives several."""
    steps: np.ndarray | None
    """The time step of each point, where points are time steps."""
    layer_width: int
    """The number of features before the sketch."""
    n_duplicates: int
    """The points that the sample left out for repeating another."""

    @property
    def width(self) -> int:
        return self.cloud.points.shape[1]


FROM_SAMPLE = ("groups", "steps")
"""Fields of `AnalysisInput` that a function gets if it has a keyword of that name. They are not options."""


@dataclass(frozen=True)
class Measure:
    """A scalar field of an analysis's result, logged as `<analysis>/<name>`."""

    name: str
    sentence: str = ""
    """How to read it. Those with a sentence are the main measures, which are plotted."""
    better: Literal["higher", "lower"] | None = None
    uncertainty: str | None = None
    """The measure that holds its standard deviation over fresh examples and draws."""
    stderr: str | None = None
    """The measure that holds its standard error over the draws alone."""
    paired: Callable[[Any, Any], float] | None = None
    """The standard deviation of the difference between two measurements of the same examples and seed. It gets
    the field `<name>_effects` of each result, which is stored for every epoch and so must be small."""


@dataclass(frozen=True)
class Curve:
    """Two details that are plotted against each other, with a line for each layer."""

    name: str
    x: str
    y: str
    sentence: str


@dataclass(frozen=True)
class Analysis:
    name: str
    title: str
    function: Callable[..., Any]
    """From features, and what it `takes`, to a result. Its keyword-only parameters are the options."""
    takes: Takes
    measures: tuple[Measure, ...]
    """The headline comes first."""
    details: tuple[str, ...] = ()
    """The array fields, which are kept for plots."""
    curves: tuple[Curve, ...] = ()
    check: Callable[[AnalysisInput, Mapping[str, Any]], None] | None = None
    """Raises if these options make no sense on this sample."""
    finish: Callable[[Mapping[str, Any], AnalysisInput], Mapping[str, Any]] | None = None
    """From the result's fields to further or corrected ones. Under `"marks"` it may list short phrases that are
    shown wherever the values are."""
    quiet_marks: tuple[str, ...] = ()
    """Marks that sound layers get too. A note that names one stays in the report, and is no warning during a run."""
    is_users: bool = False
    """Whether it is a user's function, every field of whose result is logged."""
