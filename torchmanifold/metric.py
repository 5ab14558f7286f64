"""`ManifoldMetric`, the torchmetrics interface, for features that the user already has in batches."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from torchmanifold._errors import WarnOnce, respelled, speaking
from torchmanifold._labels import as_batch_labels, as_labels, read_latents
from torchmanifold._tensors import Array, as_tensor, check_same_length
from torchmanifold.analyses import Analyses, Glossary, add_notes, cause_of, evaluate, failed, make_plan
from torchmanifold.sampling import (
    Gather,
    LayerSamples,
    PointIdentities,
    Route,
    Sample,
    SampleOptions,
    alone,
    gather_over,
    gather_with,
    is_distributed,
    narrowed,
)

__all__ = ["ManifoldMetric"]


class ManifoldMetric(Metric):
    """Keeps a bounded, seeded sample of the features that it is given, and analyses it in `compute`.

    Features that cannot be analysed, such as NaN or constant ones, give NaN values and one warning.

    Args:
        analyses: names or functions, or a mapping from a name to its options or to a function.
            By default `glue`, `hebbian` and `local_fci`. The command `torchmanifold analyze --analyses list` prints
            all the names.
        samples_per_class: the most points kept of a class. Here and in the next three, None is no limit.
        max_classes: the most classes kept.
        max_features: wider features are randomly projected to this width.
        max_samples: the most points kept where there are no labels.
        min_samples_per_class: smaller classes are left out, with a warning.
        ignore_index: rows with this label are skipped.
        classes: the labels to keep, or `"frequent"` for the `max_classes` most frequent. By default a random choice.
        balanced: cut every class to the size of the smallest.
        standardize: give every feature of the sample the same variance, so that a few large ones do not decide.
        max_units: keep a random subset of so many features, before any projection. By default all are kept.
        seed: of the sample, its units, the projection and the analyses.
        kwargs: those of every torchmetrics Metric.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> metric = ManifoldMetric(analyses=["glue"], samples_per_class=20)
    >>> metric.update(*gaussian_manifolds(n_classes=4))
    >>> float(metric.compute()["glue/separable_fraction"])
    1.0
    """

    is_differentiable = False
    higher_is_better = None
    full_state_update = False

    def __init__(
        self,
        analyses: Analyses | None = None,
        *,
        samples_per_class: int | None = 50,
        max_classes: int | None = 50,
        max_features: int | None = 2048,
        max_samples: int | None = 2000,
        min_samples_per_class: int = 2,
        ignore_index: int | None = -100,
        seed: int = 0,
        classes: Sequence[Any] | str | None = None,
        balanced: bool = False,
        standardize: bool = False,
        max_units: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._plan = make_plan(analyses)
        self._options = SampleOptions(
            samples_per_class,
            max_classes,
            max_features,
            max_samples,
            min_samples_per_class,
            ignore_index,
            seed,
            classes,
            balanced,
            standardize,
            max_units,
        )
        # The sample is no torchmetrics state: `.half()` would round it, and a MetricCollection would let
        # metrics with different limits share it.
        self._sample, self._n_seen = Sample(self._options), 0
        self._has_indices = self._has_labels = False
        self._warn = WarnOnce()

    def update(
        self,
        features: Array,
        labels: Array | None = None,
        *,
        latents: Array | None = None,
        indices: Array | None = None,
        groups: Array | None = None,
    ) -> None:
        """Offer a batch to the sample.

        Args:
            features: `(n, ...)`; all axes after the first are flattened.
            labels: `(n,)` integers or strings, or one-hot rows.
            latents: `(n, d)`, for `hebbian` and `twist`.
            indices: `(n,)` positions in the data set. With them the sample does not depend on the order of
                arrival, and a row that comes twice, as a distributed sampler's padding does, counts once.
            groups: `(n,)` integers or strings: the subject or image that each row comes from, where rows share one.
                Error bars then count groups, and readouts hold whole groups out.
        """
        values = as_tensor(features, "features")
        if values.ndim < 2 or 0 in values.shape[1:]:
            raise ValueError(f"Expected `features` of shape (n, N), one row per point, got {tuple(values.shape)}.")
        vector = None if labels is None else as_batch_labels(labels)
        groups = None if groups is None else as_labels(groups, "groups")
        batch = PointIdentities(self._ids(len(values), indices), vector, read_latents(latents), groups=groups)
        for name, other in {"labels": vector, "latents": batch.latents, "indices": batch.ids, "groups": groups}.items():
            if other is not None:
                check_same_length(values, other, name)
        if len(values):
            rows = self._sample.wanted(batch)
            kept = narrowed(values, rows, self._options)
            self._sample.add(batch[rows], kept.cpu().numpy(), width=values.shape[1:].numel())
            self._sample.count(batch)
            self._has_indices, self._has_labels = indices is not None, labels is not None
            self._n_seen += len(values)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The same as `update`. One batch is too small to analyse, so the result is empty."""
        self.update(*args, **kwargs)
        return {}

    def compute(self) -> dict[str, Tensor]:
        """The values of every analysis, under keys such as `"glue/capacity"`, for all processes' data."""
        device = torch.device("cpu") if self.device.type == "meta" else self.device
        # Outside torch.distributed a process does not know its rank, so all number their rows alike.
        separate_streams = not self._has_indices and not is_distributed()
        with speaking(_in_a_metrics_words):
            try:
                sample = self._sample.merged(Route.to_everyone(self._gather(device)), separate_streams)
            except ValueError as error:
                measurement, notes = failed(self._plan, cause_of(error))
            else:
                measurement, notes = evaluate(LayerSamples(sample), self._plan, device)
            add_notes(measurement, notes)
            for note in notes:
                self._warn(note)
        dtype = torch.float32 if device.type == "mps" else torch.float64
        return {key: torch.tensor(value, dtype=dtype, device=device) for key, value in measurement.values.items()}

    def plot(self, val: Mapping[str, Tensor] | Sequence[Mapping[str, Tensor]] | None = None, ax: Any = None) -> Any:
        """Plot the main measures of one result of `compute`, by default the present one, or of a list of them.

        Returns matplotlib's figure and axes, as every Metric's `plot` does.
        """
        results = self.compute() if val is None else val
        listed = [results] if isinstance(results, Mapping) else list(results)
        users = frozenset(request.analysis.name for request in self._plan.requests if request.analysis.is_users)
        keys = Glossary(users, self._has_labels).main_keys(list(listed[0]))
        # One of each analysis: the measures' scales differ too much for one axis to show them all.
        headlines = {key.partition("/")[0]: key for key in reversed(keys)}
        shown = [{key: one[key] for key in keys if key in headlines.values()} for one in listed]
        return self._plot(shown[0] if isinstance(results, Mapping) else shown, ax)  # type: ignore[arg-type]

    def reset(self) -> None:
        """Empty the sample."""
        super().reset()
        self._sample, self._n_seen = Sample(self._options), 0

    def merge_state(self, incoming_state: Any) -> None:
        """Not supported: two metrics number their rows alike, so their samples cannot be told apart."""
        raise NotImplementedError("ManifoldMetric cannot merge states. Update one metric with all the batches.")

    def _gather(self, device: torch.device) -> Gather:
        if not self._to_sync or not self.distributed_available_fn():
            return alone
        if self.dist_sync_fn is None:
            return gather_over(self.process_group)
        return gather_with(partial(self.dist_sync_fn, group=self.process_group), device)

    def _ids(self, count: int, indices: Array | None) -> np.ndarray:
        """The position in the data set of each of the next `count` rows."""
        if indices is not None:
            ids = as_labels(indices, "indices")
            if ids.dtype.kind != "i" or (ids < 0).any():
                raise ValueError("Expected `indices` to be positions in the data set: integers from 0.")
            return ids
        ids = np.arange(self._n_seen, self._n_seen + count)
        if self._to_sync and is_distributed():
            # As an unshuffled DistributedSampler deals them out.
            group = self.process_group
            return ids * torch.distributed.get_world_size(group) + torch.distributed.get_rank(group)
        return ids


def _in_a_metrics_words(message: str) -> str:
    return respelled(message, lambda name, _: "`update(features, labels, latents=...)`" if name == "unpack" else None)
