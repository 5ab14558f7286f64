"""Layers and differences, in words."""

import math
from collections.abc import Callable

from torchmanifold.results._compare import Comparison
from torchmanifold.results.statistics._differences import Difference
from torchmanifold.results.text._cells import listed, with_error


def describe_differences(comparison: Comparison, subject: str, reference: str) -> list[str]:
    def layers(where: Callable[[Difference], object]) -> list[str]:
        return [layer for layer, one in comparison.items() if where(one)]

    sentences = []
    moved = {
        "higher": layers(lambda one: one.significant and one.difference > 0),
        "lower": layers(lambda one: one.significant and one.difference < 0),
    }
    for word, found in moved.items():
        if found:
            most = max(found, key=lambda layer: relative(comparison[layer]))
            where = "" if len(found) == 1 else f"{some_of(found, len(comparison))}, most in "
            sentences.append(
                f"{subject} is {word} than {reference} in {where}{named_layer(most)} ({signed(comparison[most])})."
            )
    same = layers(lambda one: one.significant is False)
    if same and sentences:
        sentences.append(f"The difference is within noise in {named_layers(same)}.")
    elif same:
        sentences.append(f"{subject} is within noise of that {reference}, in {some_of(same, len(comparison))}.")
    unsure = layers(lambda one: one.significant is None and not one.flags and math.isfinite(one.difference))
    if unsure:
        sentences.append(
            f"Without an error bar that covers the examples, {subject} cannot be told from that {reference} in "
            f"{some_of(unsure, len(comparison))}."
        )
    return sentences or [f"{subject} cannot be compared with that {reference}."]


def named_layer(name: str) -> str:
    """A bare number would read as a value."""
    return f"layer {name}" if name.replace(".", "").isdigit() else name


def named_layers(names: list[str], most: int = 4) -> str:
    return listed([named_layer(name) for name in names], most)


def some_of(layers: list[str], total: int) -> str:
    if len(layers) == total > 2:
        return f"all {total} layers"
    return named_layers(layers) if len(layers) <= 4 else f"{len(layers)} of {total} layers"


def signed(test: Difference) -> str:
    return with_error(test.difference, test.uncertainty, signed=True)


def relative(test: Difference) -> float:
    return abs(test.difference) / (abs(test.a) + abs(test.b) or 1)
