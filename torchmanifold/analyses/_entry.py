"""What the table holds for one analysis: all that the rest of the package knows of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

import numpy as np

from torchmanifold._tensors import FeatureMatrix


class Takes(Enum):
    """What an analysis's function takes after the features. Each value is the word that messages use for it."""

    NOTHING = "nothing"
    LABELS = "labels"
    OPTIONAL_LABELS = "optional labels"
    LATENTS = "latents"
    LATENTS_OR_LABELS = "latents or labels"
    """The latents, or else the labels as one-hot rows."""


@dataclass(frozen=True)
class AnalysisInput:
    """One layer's sample, ready to analyse."""

    features: FeatureMatrix
    labels: np.ndarray | None
    latents: np.ndarray | None
    groups: np.ndarray | None
    """The example of each point, where an example gives several."""
    steps: np.ndarray | None
    """The time step of each point, where points are time steps."""
    identities: np.ndarray | None
    """For each point, a hash that is the same whenever that example is measured."""
    contents: np.ndarray | None
    """A further hash, which tells apart the points whose `identities` are equal."""
    layer_width: int
    """The number of features that the layer has, or that `max_units` left of it, before any random projection."""
    n_duplicates: int
    """How many points the sample left out because they repeat another."""
    is_standardized: bool
    """Whether each feature was centred and scaled."""
    earlier: list[Any] | None = None
    """The fields `to_keep` of the analysis's first and previous result for this layer. None where no run keeps any."""

    @property
    def width(self) -> int:
        """The number of features that are analysed."""
        return self.features.points.shape[1]


FROM_SAMPLE = ("groups", "steps", "identities", "contents", "earlier")
"""Fields of `AnalysisInput` that a function gets if it has a keyword of that name. They are not options."""


@dataclass(frozen=True)
class Measure:
    """A scalar field of an analysis's result, logged as `<analysis>/<name>`."""

    name: str
    sentence: str = ""
    """Tells the reader of a plot how to read it. Measures with a sentence are the *main* ones, which are plotted."""
    better: Literal["higher", "lower"] | None = None
    uncertainty: str | None = None
    """The name of the measure that holds its standard deviation over fresh examples and draws."""
    stderr: str | None = None
    """The name of the measure that holds its standard error over the draws alone."""
    paired: Callable[[Any, Any], float] | None = None
    """Gives the standard deviation of the difference between two measurements of the same examples and seed. It gets
    the field `<name>_effects` of each result, which is stored for every epoch and so must be small."""
    follows_width: bool = False
    """Whether a mere random projection changes it, so that it is marked where layers of unequal widths are compared."""
    leads_on_classes: bool = False
    """Whether it is the headline, in place of the first measure, where the sample has classes."""
    called: str = ""
    """What a sentence calls it, if the analysis's title does not say."""


@dataclass(frozen=True)
class Curve:
    """Two details that are plotted against each other, with a line for each layer."""

    name: str
    x: str
    y: str
    sentence: str


@dataclass(frozen=True)
class Analysis:
    """An entry in the table of analyses: a function, and how to log, store and plot its result."""

    name: str
    title: str
    function: Callable[..., Any]
    """Is called with the features and what it `takes`. Its keyword-only parameters are the analysis's options."""
    takes: Takes
    measures: tuple[Measure, ...]
    """The scalar fields of the result. The first is the headline, which tables and summaries show."""
    details: tuple[str, ...] = ()
    """The array fields, which are kept for plots."""
    details_by_step: tuple[str, ...] = ()
    """Those of them that `per_step` also keeps for each time step, as lists under `<analysis>/by_step/<name>`."""
    curves: tuple[Curve, ...] = ()
    check: Callable[[AnalysisInput, Mapping[str, Any]], None] | None = None
    """Is called with the sample and the options before the function, and raises if they do not go together."""
    finish: Callable[[Mapping[str, Any], AnalysisInput], Mapping[str, Any]] | None = None
    """Is called with the result's fields and the sample, and returns further or corrected fields. Under `"marks"` it
    may list short phrases that are shown wherever the values are."""
    chance: Callable[..., Any] | None = None
    """Is called like the function, and cheaply gives the `Chance` of the first measure."""
    is_users: bool = False
    """Whether it is a user's function, every field of whose result is logged."""
