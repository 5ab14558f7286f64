"""`Sample`, which keeps the points with the lowest pseudo-random ranks in each class of a stream."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchmanifold._tensors import scramble
from torchmanifold.sampling._class_counts import ClassCounts, class_keys
from torchmanifold.sampling._gather import Route
from torchmanifold.sampling._options import FREQUENT, SampleOptions
from torchmanifold.sampling._rows import RowStore

_RANKED = np.dtype([("stream", np.int64), ("class_key", np.int64), ("class_rank", np.uint64), ("rank", np.uint64)])
_POINT = np.dtype(
    [
        *_RANKED.descr,
        ("id", np.int64),
        ("step", np.int64),
        ("fingerprint", np.int64),
        ("label", object),
        ("latents", object),
        ("group", object),
        ("place", np.int64),  # of its features in the `RowStore`
    ]
)
_STORED = ("stream", "class_key", "class_rank", "rank", "id", "step", "fingerprint", "label", "latents", "group")
"""The fields of a point that checkpoints hold. These names are part of the stored format."""
_LAST_RANK = np.iinfo(np.uint64).max
_SPARE = 3  # until the stream ends, the most frequent classes are sought among this many times the sample's points


@dataclass(frozen=True)
class PointIdentities:
    """Everything about some points but their features: enough to decide whether a sample wants them."""

    ids: np.ndarray
    """Their examples' positions in the data set; negative for rows that only pad a distributed sampler."""
    labels: np.ndarray | None = None
    latents: np.ndarray | None = None
    stream: int = 0
    """Tells apart processes whose ids count through different data."""
    groups: np.ndarray | None = None
    """The subject or image that each comes from, where the user says that some share one."""
    steps: np.ndarray | None = None
    """The time step or pixel of each, where an example gives several points."""
    fingerprints: np.ndarray | None = None
    """A hash of each one's inputs, as `_fingerprints.py` makes it, or 0 where that is not known."""
    ranked: np.ndarray | None = None
    """Their ranks, if another sample with the same seed has computed them already."""
    places: np.ndarray | None = None
    """Where their features belong, if an index has admitted them."""

    def __getitem__(self, rows: np.ndarray) -> "PointIdentities":
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


class Sample:
    """The points of a stream that have the lowest ranks, within the limits of `options`.

    For each batch, call `count` with all its points, ask which are `wanted`, and `add` those with their features.

    Where each example gives one point, all layers keep the same points. So one sample without features, the *index*,
    decides for them all through `choose` and `admit`. The layers' samples only store features, and `follow` it.
    """

    def __init__(self, options: SampleOptions, store: RowStore | None = None) -> None:
        """An empty `store` may be given, whose memory is then used."""
        self.options = options
        self.class_counts = ClassCounts()
        self.width = 0
        """The number of features of the stream's points, before any projection."""
        self._kind: tuple[str, int, bool] | None = None
        self._points = np.empty(0, _POINT)
        self._pending: list[np.ndarray] = []
        self.store = store or RowStore(expected_rows=2 * self._quota(labelled=True) * options.most_classes)
        """The points' features."""
        self._free_places, self._n_places = np.empty(0, np.int64), 0
        """The places of dropped points, which are used again; and how many places there are."""
        self._n_added = 0
        # What a newcomer has to beat, as of the last pruning.
        self._last_class = _LAST_RANK
        self._full_classes = self._worst_ranks = np.empty(0, np.uint64)

    def __len__(self) -> int:
        self._prune()
        return len(self._points)

    def count(self, points: PointIdentities) -> None:
        """Count these points, wanted or not, so that the report can say what share of the data was sampled."""
        counted = self._eligible(points)
        self.class_counts.count(None if points.labels is None else points.labels[counted], int(counted.sum()))

    def wanted(self, points: PointIdentities) -> np.ndarray:
        """Which of `points` could enter the sample, so that no others need be read."""
        ranked = self._ranked(points)
        admitted = np.flatnonzero(self._eligible(points) & self._beats_the_kept(ranked))
        if len(admitted) <= min(self._quota(points.labels is not None), self.options.most_classes):
            return admitted  # too few to crowd each other out
        # Which classes are frequent is known only once these points have been counted.
        chosen = self._selection(ranked[admitted], points.labels is not None, by_frequency=False)
        return np.sort(admitted[chosen])

    def choose(self, points: PointIdentities) -> tuple[np.ndarray, PointIdentities]:
        """Count a batch, and return the rows that are `wanted`, and those points."""
        self.count(points)
        points = replace(points, ranked=self._ranked(points))
        rows = self.wanted(points)
        return rows, points[rows]

    def admit(self, points: PointIdentities) -> PointIdentities:
        """Add chosen points to an index, and return them with their `places`."""
        return replace(points, places=self.add(points, np.empty((len(points.ids), 0), np.float32), width=0))

    def follow(self, index: "Sample") -> None:
        """Take the points of the `index` that admitted this sample's, unless this has missed some."""
        if self._n_added == index._n_added:
            index._prune()
            self._points, self.class_counts = index._points, index.class_counts

    def add(self, points: PointIdentities, features: np.ndarray, width: int, ragged: bool = False) -> np.ndarray:
        """Add wanted points, and return their places.

        `width` is their number of features before projection, which may vary if they are `ragged`.
        """
        self._check_like_earlier(points, width, ragged)
        self._n_added += len(features)
        if points.places is not None:
            self.store[points.places] = features
            return points.places
        ranked, records = self._ranked(points), np.empty(len(features), _POINT)
        for name in _RANKED.names or ():
            records[name] = ranked[name]
        records["id"], records["label"], records["latents"] = points.ids, points.labels, None
        records["group"] = points.groups
        records["step"] = 0 if points.steps is None else points.steps
        records["fingerprint"] = 0 if points.fingerprints is None else points.fingerprints
        if points.latents is not None:
            records["latents"] = _copies_of_rows(points.latents)
        self._append(records, features)
        if 4 * sum(map(len, self._pending)) > len(self._points):
            self._prune()
        return records["place"]

    def points(self) -> np.ndarray:
        """The kept points, as records with the fields of `_POINT`, in the order of the data set."""
        self._prune()
        points = self._points
        if self.options.classes == FREQUENT and _is_labelled(points):
            points = points[self._of_the_most_frequent(points, self.options.most_classes, np.inf)]
        return points[np.lexsort([points[name] for name in ("step", "stream", "id")])]

    def features_of(self, points: np.ndarray) -> np.ndarray:
        """The features of some of the kept `points`. Flattened sequences that are short are filled up with zeros."""
        return self.store[points["place"]]

    def cut_to(self, samples_per_class: int | None) -> "Sample":
        """The sample that a lower limit would have given. It shares this one's features."""
        smaller = Sample(replace(self.options, samples_per_class=samples_per_class), self.store)
        smaller._pending, smaller.class_counts, smaller.width = [self.points()], self.class_counts, self.width
        return smaller

    def merged(self, route: Route, separate_streams: bool = False) -> "Sample":
        """The sample of all processes' streams, where the `route` leads. Elsewhere it means nothing.

        The processes first send their points without features. The receiver then asks for the features of those that
        survive the merge and that it does not have. With `separate_streams`, equal ids in different processes are
        different points.
        """
        self._prune()
        digests = route.gather(_digest_of(self._points))
        # If every process read the same data, that is counted once, and a receiver has it all.
        are_copies = len(set(digests)) == 1 and not separate_streams
        if len(digests) == 1 or (are_copies and route.has_one_receiver):
            return self
        own = self._points.copy()
        own["latents"] = None
        outlines, whole = route.collect((own, self.class_counts)), Sample(self.options)
        for _, class_counts in outlines[:1] if are_copies else outlines:
            whole.class_counts.absorb(class_counts)
        # Of a point that comes twice the first counts, and the receiver's own comes first.
        for process, (outline, _) in sorted(enumerate(outlines), key=lambda one: one[1][0] is not own):
            outline["place"] = process  # until the features come, this says who has them
            outline["stream"] = process if separate_streams else outline["stream"]
            whole._pending.append(outline)
        chosen = whole.points()
        asked = route.deal([chosen["rank"][chosen["place"] == process] for process in range(len(outlines))])

        sent = self._points[np.isin(self._points["rank"], asked)]
        parts = route.collect((sent, self.features_of(sent), self._kind, self.width))
        whole, class_counts = Sample(self.options), whole.class_counts
        whole.class_counts = class_counts
        for process, (points, features, kind, width) in enumerate(parts):
            if kind and whole._kind not in (None, kind):
                raise ValueError("Processes disagree on whether their batches hold labels, latents or groups.")
            whole._kind, whole.width = whole._kind or kind, max(whole.width, width)
            points["stream"] = process if separate_streams else points["stream"]
            whole._append(points, features)
        whole._prune()  # now, so that it does not change while a thread sends it to the background worker
        return whole

    def stored(self) -> dict[str, Any]:
        """A finished sample, in the types that `torch.load(weights_only=True)` accepts."""
        points = self.points()
        fields = {name: points[name].tolist() for name in _STORED}
        fields["latents"] = [None if row is None else row.tolist() for row in fields["latents"]]
        counts = self.class_counts.stored()
        features = torch.from_numpy(self.features_of(points))
        return {"points": fields, "features": features, "width": self.width, "class_counts": counts}

    @classmethod
    def restored(cls, stored: dict[str, Any], options: SampleOptions) -> "Sample":
        """The sample that `stored` was made of."""
        sample, points = cls(options), np.empty(len(stored["features"]), _POINT)
        for name, values in stored["points"].items():
            rows = (np.array(value) if isinstance(value, list) else value for value in values)
            points[name] = np.fromiter(rows, _POINT[name], len(points))
        sample.class_counts, sample.width = ClassCounts.restored(stored["class_counts"]), stored["width"]
        sample._append(points, stored["features"].cpu().numpy())
        return sample

    def _append(self, points: np.ndarray, features: np.ndarray) -> None:
        if len(points) == 0:
            return
        reused, self._free_places = np.split(self._free_places, [len(points)])
        new = self._n_places + np.arange(len(points) - len(reused))
        points["place"], self._n_places = np.concatenate([reused, new]), self._n_places + len(new)
        self.store[points["place"]] = features
        self._pending.append(points)

    def _check_like_earlier(self, points: PointIdentities, width: int, ragged: bool) -> None:
        labels = "no" if points.labels is None else "integer" if points.labels.dtype.kind in "if" else "text"
        kind = (labels, 0 if points.latents is None else points.latents.shape[1], points.groups is not None)
        if self._kind is not None and self._kind[2] != kind[2]:
            raise ValueError("Expected `groups` in every batch, or in none.")
        if self._kind is not None and self._kind != kind:
            raise ValueError(
                f"Expected {self._kind[0]} labels and {self._kind[1]} latents, as in earlier batches, got "
                f"{kind[0]} labels and {kind[1]} latents."
            )
        has_subset = max(self.width, width) > (self.options.max_units or np.inf)  # which depends on the width
        if self.width not in (0, width) and (has_subset or not ragged):
            raise ValueError(
                f"Expected {self.width} features, as in earlier batches, got {width}. If inputs vary in "
                "size, pool over that axis, as `pooling='mean'` does."
            )
        self._kind, self.width = kind, max(self.width, width)

    def _ranked(self, points: PointIdentities) -> np.ndarray:
        """Each point's rank and its class's, as records with the fields of `_RANKED`."""
        if points.ranked is not None:
            return points.ranked
        ranked = np.zeros(len(points.ids), _RANKED)
        steps = np.uint64(0) if points.steps is None else points.steps.astype(np.uint64)
        ranked["stream"] = points.stream
        ranked["rank"] = scramble(scramble(points.ids, self.options.seed) + steps, 0)
        if points.labels is not None:
            ranked["class_key"] = class_keys(points.labels)
            ranked["class_rank"] = scramble(ranked["class_key"], self.options.seed + 2**32)
        return ranked

    def _eligible(self, points: PointIdentities) -> np.ndarray:
        """Which points count at all: not a sampler's padding, not ignored, and of a class that was asked for."""
        eligible = points.ids >= 0
        if points.labels is None:
            return eligible
        if self.options.ignore_index is not None and points.labels.dtype.kind in "if":
            eligible &= points.labels != self.options.ignore_index
        if self.options.named_classes:
            eligible &= np.isin(class_keys(points.labels), class_keys(np.array(self.options.named_classes)))
        return eligible

    def _beats_the_kept(self, ranked: np.ndarray) -> np.ndarray:
        """Which points are of a class that may still enter, and rank before the last kept point of a full class."""
        admitted = ranked["class_rank"] <= self._last_class
        if len(self._full_classes):
            place = np.searchsorted(self._full_classes, ranked["class_rank"]).clip(max=len(self._full_classes) - 1)
            is_full = self._full_classes[place] == ranked["class_rank"]
            admitted &= ~is_full | (ranked["rank"] <= self._worst_ranks[place])
        return admitted

    def _quota(self, labelled: bool) -> float:
        return (self.options.samples_per_class if labelled else self.options.max_samples) or np.inf

    def _selection(self, points: np.ndarray, labelled: bool, by_frequency: bool = True) -> np.ndarray:
        """Which of `points` belong in the sample, by class and rank. A point that comes twice counts once."""
        order = np.lexsort([points[name] for name in ("stream", "rank", "class_rank")])
        is_new = np.ones(len(order), bool)
        is_new[1:] = (np.diff(points["rank"][order]) != 0) | (np.diff(points["stream"][order]) != 0)
        order = order[is_new]

        _, starts, class_of = np.unique(points["class_rank"][order], return_index=True, return_inverse=True)
        within_quota = np.arange(len(order)) - starts[class_of] < self._quota(labelled)
        if self.options.classes != FREQUENT or not labelled:
            return order[within_quota & (class_of < self.options.most_classes)]
        order = order[within_quota]
        if not by_frequency:
            return order
        most_points = _SPARE * self.options.most_classes * self._quota(labelled)
        return order[self._of_the_most_frequent(points[order], np.inf, most_points)]

    def _of_the_most_frequent(self, points: np.ndarray, most_classes: float, most_points: float) -> np.ndarray:
        """Which of `points` are in the most frequent classes so far, taking whole classes up to both limits."""
        keys, class_of, sizes = np.unique(points["class_key"], return_inverse=True, return_counts=True)
        order = np.argsort(-self.class_counts.counts_of(keys), kind="stable")
        is_kept = np.empty(len(keys), bool)
        is_kept[order] = (np.arange(len(keys)) < most_classes) & (sizes[order].cumsum() <= most_points)
        return is_kept[class_of]

    def _prune(self) -> None:
        """Merge the newly added points with the kept ones, and drop those that no longer belong."""
        if not self._pending:
            return
        points = np.concatenate([self._points, *self._pending], dtype=_POINT)
        labelled = _is_labelled(points)
        self._points, self._pending = points[self._selection(points, labelled)], []
        self._free_places = np.flatnonzero(~np.isin(np.arange(self._n_places), self._points["place"]))

        classes, counts = np.unique(self._points["class_rank"], return_counts=True)
        is_full = counts >= self._quota(labelled)
        self._full_classes = classes[is_full]
        self._worst_ranks = self._points["rank"][counts.cumsum()[is_full] - 1]
        if len(classes) == self.options.most_classes and self.options.classes != FREQUENT:
            self._last_class = classes[-1]


def _copies_of_rows(values: np.ndarray) -> np.ndarray:
    """An object array with a copy of each row. A view would keep its whole batch alive."""
    return np.fromiter((row.copy() for row in values), dtype=object, count=len(values))


def _is_labelled(points: np.ndarray) -> bool:
    return len(points) > 0 and points["label"][0] is not None


def _digest_of(points: np.ndarray) -> bytes:
    return hashlib.blake2b(points["rank"].tobytes() + points["stream"].tobytes(), digest_size=8).digest()
