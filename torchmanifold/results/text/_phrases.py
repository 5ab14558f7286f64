"""Words for keys, layers and differences, which tables, plots and sentences share."""

import math
from collections.abc import Callable, Mapping

from torchmanifold.analyses import Glossary
from torchmanifold.results.records._keys import analysis_of
from torchmanifold.results.statistics._differences import Difference, relative_size
from torchmanifold.results.text._cells import listed, remedy, with_error


def words_of(key: str) -> str:
    """`"center alignment"` for `"glue/center_alignment"`."""
    return key.partition("/")[2].replace("_", " ") or key


def name_of(key: str, glossary: Glossary) -> str:
    """What a sentence calls a key: its analysis's title up to the measure, as in "GLUE capacity", or else the key."""
    start, words, _ = glossary.title(analysis_of(key)).partition(f" {words_of(key)}")
    return glossary.measure(key).called or (start + words if words else key)


def direction_of(key: str, glossary: Glossary) -> str:
    """Either "higher is better" or "lower is better". It is empty for a measure that has no better direction."""
    better = glossary.measure(key).better
    return f"{better} is better" if better else ""


def named_layer(name: str) -> str:
    """A layer's name in a sentence. A bare number would read as a value, so "3" becomes "layer 3"."""
    return f"layer {name}" if name.replace(".", "").isdigit() else name


def named_layers(names: list[str], most: int = 4) -> str:
    """Several layers' names in a sentence, shortened if there are more than `most`."""
    return listed([named_layer(name) for name in names], most)


def some_of(layers: list[str], total: int) -> str:
    """The layers by name if they are few, and else by count: "all 8 layers" or "5 of 8 layers"."""
    if len(layers) == total > 2:
        return f"all {total} layers"
    return named_layers(layers) if len(layers) <= 4 else f"{len(layers)} of {total} layers"


def with_example(layers: list[str], example: str, total: int) -> str:
    """Where something happened, as in "5 of 8 layers, such as conv2". A lone layer is just named."""
    if len(layers) == 1:
        return named_layer(example)
    is_counted = len(layers) > 4 or len(layers) == total > 2
    return f"{some_of(layers, total)}, {'such as' if is_counted else 'for example in'} {named_layer(example)}"


def period(ends: tuple[str, str]) -> str:
    """Such as "from epoch 0 to epoch 5"."""
    return f"from {ends[0] or 'the first measurement'} to {ends[1] or 'the last measurement'}"


def is_open(test: Difference) -> bool:
    """Whether the values compare, and only an error bar that covers the examples is lacking for a verdict."""
    return test.significant is None and not test.flags and math.isfinite(test.difference)


def why_open(is_repeated: bool) -> str:
    """The footnote of a table that has a verdict which `is_open`."""
    return f"cannot tell: no error bar covers the examples. {remedy(is_repeated)}"


def signed(test: Difference) -> str:
    """A difference with its sign and its error, such as "+0.500 ± 0.014"."""
    return with_error(test.difference, test.uncertainty, signed=True)


def verdict(test: Difference) -> str:
    """The result of a test in a few words, for a table."""
    if test.flags:
        return "do not compare"
    if test.significant:
        return "higher" if test.difference > 0 else "lower"
    if test.significant is None:
        return "cannot tell" if math.isfinite(test.difference) else "no value"
    return "within noise"


def describe_differences(tests: Mapping[str, Difference], subject: str, reference: str, is_repeated: bool) -> str:
    """Sentences on the layers in which `subject` is higher than `reference`, lower, within noise, or beyond telling.

    For example, `subject` is "GLUE capacity on train" and `reference` is "on val". `is_repeated` is as in `remedy`.
    """

    def layers(where: Callable[[Difference], object]) -> list[str]:
        return [layer for layer, one in tests.items() if where(one)]

    sentences = []
    moved = {
        "higher": layers(lambda one: one.significant and one.difference > 0),
        "lower": layers(lambda one: one.significant and one.difference < 0),
    }
    for word, found in moved.items():
        if found:
            most = max(found, key=lambda layer: relative_size(tests[layer]))
            where = with_example(found, most, len(tests))
            sentences.append(f"{subject} is {word} than {reference} in {where} ({signed(tests[most])}).")
    same = layers(lambda one: one.significant is False)
    if same and sentences:
        sentences.append(f"The difference is within noise in {named_layers(same)}.")
    elif same:
        sentences.append(f"{subject} is within noise of that {reference}, in {some_of(same, len(tests))}.")
    unsure = layers(is_open)
    if unsure:
        sentences.append(
            f"Without an error bar that covers the examples, {subject} cannot be told from that {reference} in "
            f"{some_of(unsure, len(tests))}. {remedy(is_repeated)}"
        )
    return " ".join(sentences) or f"{subject} cannot be compared with that {reference}."
