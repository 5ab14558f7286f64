"""`Measurement`, the unit that reports are made of."""

from dataclasses import dataclass, field
from typing import Any

SHUFFLED = "_shuffled"
"""What the key of a value ends with if it is the control for shuffled labels."""
CHANCE, WAYS_TO_SEPARATE = "chance", "glue/separable_with"
"""Two details: under each capacity's name, the fields of its `Chance`; and the settings that cure inseparability."""


@dataclass(frozen=True)
class Measurement:
    """All the analyses of one layer, at one time, for one seed."""

    layer: str
    """The layer's name."""
    split: str
    """The pass that gave the data, such as `"val"`, `"val/1"`, `"test"` or `"probe"`."""
    epoch: int | None
    """−1 for the baseline before training; None outside training."""
    step: int | None
    """The number of training steps so far, if known."""
    seed: int
    """The seed of the sample and of the analyses. Each repeat has its own."""
    values: dict[str, float]
    """The numbers, under keys such as `"glue/capacity"`."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The size of the sample, such as `n_points`, `n_classes`, `n_features` and, for a subset, `n_units`."""
    notes: list[str] = field(default_factory=list)
    """The warnings that concern this measurement, in full."""
    details: dict[str, list[Any]] = field(default_factory=dict)
    """Per-class values, matrices and curves. A report keeps them for each layer's latest measurement."""
    marks: dict[str, list[str]] = field(default_factory=dict)
    """For each analysis, short reasons to doubt its values, such as "unequal classes"."""
    effects: dict[str, Any] = field(default_factory=dict)
    """For each key that has it, how the sample's examples moved the value. `compare` pairs by them."""
    sample_id: str = ""
    """A hash that is equal for measurements of the same positions in a loader, with the same labels."""
    by_step: dict[str, list[float]] = field(default_factory=dict)
    """With `per_step`: the time steps under `"step"`, and each key's value at each of them."""
    conditions: dict[str, str] = field(default_factory=dict)
    """What the values depend on besides `sizes`, such as the pooling. `compare` gives no verdict where they differ."""
    halves: dict[str, list[float]] = field(default_factory=dict)
    """Each key's values on random halves of the sample. Repeats that share their examples get their error from them."""
    halves_by_step: list[dict[str, list[float]]] = field(default_factory=list)
    """The same at each time step of `by_step`."""
    memory: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    """What `drift` keeps for the next measurement, in a private form. Only each layer's latest measurement has it."""

    @property
    def inseparable(self) -> bool:
        """Whether some dichotomy is not linearly separable, so that capacity and geometry mislead."""
        return any(self.values.get(f"{name}/separable_fraction", 1) < 1 for name in ("glue", "simulated"))

    def misleads(self, key: str) -> bool:
        """Whether the value of `key` means nothing, because its analysis found the classes not linearly separable."""
        analysis = key.partition("/")[0]
        if key.endswith(SHUFFLED):
            return self.values.get(f"{analysis}/separable_fraction{SHUFFLED}", 1) < 1
        return self.values.get(f"{analysis}/separable_fraction", 1) < 1
