"""Turning a finished sample into the arrays that analyses take, with notes on what in it could mislead."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from torchmanifold._errors import Note
from torchmanifold._tensors import scramble
from torchmanifold.sampling._fingerprints import split_fingerprints
from torchmanifold.sampling._odd_labels import odd_labels
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._repeats import repeated, shared_prefixes
from torchmanifold.sampling._sample import Sample
from torchmanifold.sampling._scales import large_first_tokens, large_units, z_scores

_UNEQUAL = 2  # the ratio of class sizes beyond which capacity no longer compares with that of equal classes
_FEWEST_IN_A_CLASS, _FEWEST_IN_ALL = 4, 20  # with fewer distinct points, repeating them is how the code works


@dataclass
class SampleArrays:
    """A finished sample as arrays with one row per point. Its other fields are as in `Measurement`."""

    features: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    labels: np.ndarray | None = None
    latents: np.ndarray | None = None
    examples: np.ndarray | None = None
    """The example of each point, numbered from 0, where an example gives several or the user gave groups."""
    steps: np.ndarray | None = None
    identities: np.ndarray | None = None
    """A hash of each point's step and inputs or, where those are not known, of its position and label."""
    contents: np.ndarray | None = None
    """A hash of every value of those inputs. It tells apart points whose `identities`, which read a few, are equal."""
    sample_id: str = ""
    sizes: dict[str, int] = field(default_factory=dict)
    conditions: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    n_duplicates: int = 0
    """How many points were left out because they repeat another."""
    is_standardized: bool = False
    failure: Note | None = None
    """Why the sample cannot be analysed, if it cannot."""


def as_arrays(sample: Sample, has_own_labels: bool = False) -> SampleArrays:
    """The sample's arrays, without repeated points and too small classes, and with notes on what could mislead.

    With `has_own_labels`, the points are tokens or pixels with a label each.
    """
    arrays, points, options = SampleArrays(), sample.points(), sample.options
    is_labelled = len(points) > 0 and points["label"][0] is not None
    if is_labelled and not options.named_classes and not isinstance(points["label"][0], str):
        arrays.notes += odd_labels(sample.class_counts, has_own_labels)

    features = sample.features_of(points)
    is_finite = np.asarray(np.isfinite(features).all(axis=1))
    kept = np.arange(len(points))
    if len(points) and is_finite.all() and not _is_constant(features):
        kept = _without_repeats(points, features, arrays)
        if is_labelled and points["step"].any():
            kept = kept[_without_shared_prefixes(points[kept], features[kept], arrays)]
    if is_labelled:
        kept = kept[_choose_among_classes(points[kept], options, arrays)]
    _note_absent_classes(points, options, arrays)
    if len(kept) == 0:
        arrays.failure = Note.of("The sample holds no points.")
        return arrays

    arrays.features = features if len(kept) == len(points) else features[kept]
    _fill_in(points[kept], sample, arrays)
    if not is_finite[kept].all():
        n_bad = int((~is_finite[kept]).sum())
        message = f"The features hold NaN or infinite values, in {n_bad} of {len(kept)} points."
        arrays.failure = Note("not finite", message)
    elif _is_constant(arrays.features):
        message = "The features are constant: every point is the same{in_models}."
        arrays.failure = Note(
            "constant", message, {"in_models": ", as in a dead or collapsed layer, or a class token before attention"}
        )
    elif options.standardize:
        arrays.features, arrays.is_standardized = z_scores(arrays.features), True
    else:
        arrays.notes += large_units(arrays.features)
    if arrays.failure is None and arrays.steps is not None and has_own_labels:
        arrays.notes += large_first_tokens(features[kept], arrays.steps)
    return arrays


def _is_constant(features: np.ndarray) -> bool:
    return all(np.array_equal(row, features[0]) for row in features)


def _without_repeats(points: np.ndarray, features: np.ndarray, arrays: SampleArrays) -> np.ndarray:
    """The rows to keep: those that repeat no other, or all if too few would be left."""
    is_repeat = repeated(points, features)
    if not is_repeat.any():
        return np.arange(len(points))
    count = f"{int(is_repeat.sum()):,} of {len(points):,} points are duplicates of others"
    distinct_sizes = np.unique(points["class_key"][~is_repeat], return_counts=True)[1]
    if np.median(distinct_sizes) < _FEWEST_IN_A_CLASS or distinct_sizes.sum() < _FEWEST_IN_ALL:
        message = (
            f"{count}, and too few would be left without them. Any labels then beat a shuffled control, and "
            "held-out errors read low."
        )
        arrays.notes.append(Note("duplicates kept", message, mark="duplicate rows"))
        return np.arange(len(points))
    message = (
        "{count}, and are left out: they would make noise beat its shuffled control. Does the data hold rows "
        "twice{in_models}?"
    )
    fields = {"count": count, "in_models": ", as an IterableDataset does with several workers"}
    arrays.notes.append(Note("duplicates left out", message, fields))
    arrays.n_duplicates = int(is_repeat.sum())
    return np.flatnonzero(~is_repeat)


def _without_shared_prefixes(points: np.ndarray, features: np.ndarray, arrays: SampleArrays) -> np.ndarray:
    """Which points are left if tokens count once where their texts begin alike."""
    is_shared = shared_prefixes(points, features)
    if is_shared.any():
        message = (
            f"{int(is_shared.sum()):,} of {len(points):,} tokens are left out, because another text begins with the "
            "same tokens, and a causal model gives both the same point. Under two labels, no readout separates those."
        )
        arrays.notes.append(Note("shared prefixes", message, is_routine=True))
        arrays.n_duplicates += int(is_shared.sum())
    return ~is_shared


def _choose_among_classes(points: np.ndarray, options: SampleOptions, arrays: SampleArrays) -> np.ndarray:
    """Which points are left without the small classes and, on request, the surplus of the large ones."""
    classes, class_of, sizes = np.unique(np.array(points["label"].tolist()), return_inverse=True, return_counts=True)
    is_small = sizes < options.min_samples_per_class
    if is_small.any():
        hint = " For the classes with most points, pass `classes='frequent'`." if is_small.mean() > 0.5 else ""
        least, names = options.min_samples_per_class, _listed(classes[is_small])
        arrays.notes.append(
            Note("classes left out", f"Classes with fewer than {least} points are left out: {names}.{hint}")
        )
    is_kept = ~is_small[class_of]
    if is_small.all():
        return is_kept

    smallest, largest = sizes[~is_small].min(), sizes.max()
    if options.balanced:
        order = np.lexsort([points["rank"], class_of])
        place_in_class = np.arange(len(order)) - (sizes.cumsum() - sizes)[class_of[order]]
        is_kept[order[place_in_class >= smallest]] = False
    elif largest > _UNEQUAL * smallest:
        message = (
            f"The classes are unequal, from {smallest} to {largest} points. Small classes are easier to separate, so "
            "capacity reads high. Pass `balanced=True` for equal classes, and leave the smallest out with "
            "`min_samples_per_class` or `classes='frequent'`."
        )
        arrays.notes.append(Note("unequal classes", message, mark="unequal classes", is_about_labels=True))
    return is_kept


def _note_absent_classes(points: np.ndarray, options: SampleOptions, arrays: SampleArrays) -> None:
    present = set(points["label"].tolist())
    absent = [label for label in options.named_classes or () if label not in present]
    if absent:
        arrays.notes.append(
            Note("absent classes", f"No point has these labels of `classes`: {_listed(list(map(repr, absent)))}.")
        )


def _fill_in(points: np.ndarray, sample: Sample, arrays: SampleArrays) -> None:
    """Fill in everything about the kept `points` but their features: labels, latents, examples, sizes and hash."""
    n_available = sample.class_counts.total
    if points["label"][0] is not None:
        arrays.labels = np.array(points["label"].tolist())
        if arrays.labels.dtype.kind == "f" and not (arrays.labels % 1).any():
            arrays.labels = arrays.labels.astype(np.int64)
        keys, sizes = np.unique(points["class_key"], return_counts=True)
        n_available = int(sample.class_counts.counts_of(keys).sum())
        n_large_enough = int((sample.class_counts.counts >= sample.options.min_samples_per_class).sum())
        arrays.sizes.update(n_classes=len(keys), smallest_class=int(sizes.min()), largest_class=int(sizes.max()))
        is_random_choice = sample.options.classes is None
        arrays.sizes.update(n_available_classes=max(n_large_enough, len(keys)) if is_random_choice else len(keys))
        arrays.conditions["classes"] = _digest(keys)
    n_distinct = round(n_available * len(points) / (len(points) + arrays.n_duplicates))
    arrays.sizes.update(n_points=len(points), n_available=max(n_distinct, len(points)))
    arrays.sizes.update(n_features=sample.width, n_analyzed_features=arrays.features.shape[1])
    if sample.options.max_units is not None and sample.width > sample.options.max_units:
        arrays.sizes["n_units"] = sample.options.max_units

    if points["latents"][0] is not None:
        arrays.latents = np.stack(list(points["latents"]))
    if points["step"].any():
        arrays.steps = points["step"]
        examples = np.stack([points["id"], points["stream"]], axis=1)
        arrays.examples = np.unique(examples, axis=0, return_inverse=True)[1].ravel()
    by_position = scramble(points["id"], 0) + scramble(points["class_key"], 1)
    checksums, arrays.contents = split_fingerprints(points["fingerprint"])
    of_examples = scramble(checksums, 0) if checksums.all() else by_position
    arrays.identities = of_examples + scramble(points["step"], 2)
    identity = [points["id"], points["step"], points["class_key"]]
    if points["group"][0] is not None:
        arrays.examples = np.unique(points["group"].tolist(), return_inverse=True)[1]
        identity.append(arrays.examples)
    if arrays.examples is not None:
        arrays.sizes["n_examples"] = int(arrays.examples.max()) + 1
    arrays.sample_id = _digest(np.stack(identity))


def _digest(integers: np.ndarray) -> str:
    return hashlib.blake2b(integers.astype("<i8").tobytes(), digest_size=8).hexdigest()


def _listed(names: "np.ndarray | list[str]") -> str:
    text = ", ".join(map(str, names[:10]))
    return f"{text} and more" if len(names) > 10 else text
