"""The options of a sample."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from torchmanifold._errors import OptionError, check_count, check_switch

FREQUENT = "frequent"


@dataclass(frozen=True)
class SampleOptions:
    """How many points, classes and features a sample keeps, and which. `ManifoldMetric` describes each option."""

    samples_per_class: int | None = 50
    max_classes: int | None = 50
    max_features: int | None = 2048
    max_samples: int | None = 2000
    min_samples_per_class: int = 2
    ignore_index: int | None = -100
    seed: int = 0
    classes: Any = None
    """None, `FREQUENT`, or a list of labels."""
    balanced: bool = False
    standardize: bool = False
    max_units: int | None = None

    def __post_init__(self) -> None:
        check_count("min_samples_per_class", self.min_samples_per_class)
        check_count("seed", self.seed, least=0)
        check_switch("balanced", self.balanced)
        check_switch("standardize", self.standardize)
        least_values = {
            "samples_per_class": self.min_samples_per_class,
            "max_classes": 2,
            "max_features": 1,
            "max_units": 1,
            "max_samples": 1,
            "ignore_index": -(2**63),
        }
        for name, least in least_values.items():
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        object.__setattr__(self, "classes", _checked_classes(self.classes))

    @property
    def named_classes(self) -> list[Any] | None:
        """The labels that the user listed in `classes`, if any."""
        return self.classes if isinstance(self.classes, list) else None

    @property
    def most_classes(self) -> float:
        """The limit on the number of classes. There is none if the user named the classes."""
        return float("inf") if self.named_classes or self.max_classes is None else self.max_classes


def _checked_classes(classes: Any) -> Any:
    if classes is None or (isinstance(classes, str) and classes == FREQUENT):
        return classes
    is_listing = hasattr(classes, "__iter__") and not isinstance(classes, str)
    labels = [one.item() if hasattr(one, "item") else one for one in classes] if is_listing else []
    is_of_one_type = all(isinstance(one, str) for one in labels) or all(isinstance(one, Real) for one in labels)
    if not is_of_one_type or len(set(labels)) < 2:
        raise OptionError(
            f"Expected `classes` to be 'frequent', or to list two or more labels of one type, got {classes!r}."
        )
    return sorted(set(labels))
