"""Decoding products of binary factors from held-out points, against shuffled labels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._tensors import Random
from torchmanifold.functional._held_out import split_in_half
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.functional._readouts._decoding import Decoder, balanced_weights, share_of_condition

_N_RESAMPLES = 200


@dataclass(frozen=True)
class AxisScores:
    """How well each axis is decoded from one set of points: its held-out accuracy, and whether that is significant."""

    accuracy: Tensor
    significant: Tensor
    resampled: Tensor
    """`(resamples, axes)`: `significant`, for each bootstrap of the held-out examples."""


@dataclass(frozen=True)
class DecodedAxes:
    """The scores of the axes, with the readouts and points behind them. See `TwistResult` for the fields."""

    scores: AxisScores
    baseline: Tensor
    threshold: Tensor
    directions: Tensor
    held_out: Tensor
    """The held-out points, scaled to a mean variance of 1."""
    condition_of: Tensor
    """The condition of each held-out point."""


class AxisReadout:
    """Decodes a fixed list of axes, with the same options and random draws for every time step.

    `corners` holds each condition's factors, and each of `axes` names the factors that it multiplies. `signs` is
    `(axes, conditions)`: the side of each axis that each condition lies on.
    """

    def __init__(
        self, corners: Tensor, axes: list[tuple[int, ...]], n_examples: int, n_shuffles: int, penalty: float, seed: int
    ) -> None:
        self.signs = torch.stack([corners[:, axis].prod(dim=1) for axis in axes])
        self._is_factor = torch.tensor([len(axis) == 1 for axis in axes], device=corners.device)
        self._n_shuffles, self._penalty, self._seed = n_shuffles, penalty, seed
        # A Bayesian bootstrap, which never empties a condition. An example has one weight at every step.
        self._resamples = -Random(seed, corners.device, "bootstrap").uniform(_N_RESAMPLES, n_examples).log()

    def at_step(self, conditions: Manifolds, example_of: Tensor) -> AxisScores:
        """Score the axes on the points of one time step. Constant points are at chance."""
        # Before any input, a recurrent state is the same in every trial.
        if (conditions.points == conditions.points[0]).all():
            return self.nothing_found(0.5)
        return self.decode(conditions, example_of).scores

    def nothing_found(self, accuracy: float) -> AxisScores:
        """Scores in which every axis has this accuracy, and none is significant."""
        never = torch.zeros_like(self._is_factor)
        return AxisScores(self.signs.new_full(never.shape, accuracy), never, never.expand(_N_RESAMPLES, -1))

    def decode(self, conditions: Manifolds, example_of: Tensor) -> DecodedAxes:
        """Train an SVM for each axis and each shuffle of its labels on half of the examples, and test on the rest."""
        n_axes, n_conditions = self.signs.shape
        condition_of = conditions.class_of
        random = Random(self._seed, condition_of.device)
        is_train = split_in_half(conditions, example_of, random)
        trained, tested = condition_of[is_train], condition_of[~is_train]

        # Held-out labels are shuffled too: on clean clusters, a readout trained on shuffled labels still
        # splits the clusters, and would often match the true labels by luck.
        trial_of = example_of * n_conditions + condition_of
        taught = self._labels_and_shuffles(trained, trial_of[is_train], random)
        truth = self._labels_and_shuffles(tested, trial_of[~is_train], random)

        # Conditions count equally. Otherwise a product correlates with its factors, and a flat code "twists".
        decoder = Decoder(conditions.points, is_train, self._penalty)
        directions, intercepts = decoder.fit(taught.flatten(0, 1), share_of_condition(trained))
        correct = decoder.predict(directions, intercepts).view(truth.shape) == truth
        accuracy = (correct * balanced_weights(truth, share_of_condition(tested))).sum(dim=2)
        baseline = accuracy[1:].mean(dim=0)
        threshold = baseline + 3 * accuracy[1:].std(dim=0)

        resamples = self._resamples[:, example_of[~is_train]]
        weights = torch.cat([torch.ones_like(resamples[:1]), resamples])
        significant = self._significant(correct[0].double(), tested, weights, threshold)
        return DecodedAxes(
            scores=AxisScores(accuracy[0].round(decimals=12), significant[0], significant[1:]),
            baseline=baseline,
            threshold=threshold,
            directions=torch.nn.functional.normalize(directions[:n_axes], dim=1),
            held_out=decoder.held_out,
            condition_of=tested,
        )

    def _labels_and_shuffles(self, condition_of: Tensor, trial_of: Tensor, random: Random) -> Tensor:
        """`(1 + n_shuffles, axes, points)` signs: the true ones, and then shuffles between whole trials."""
        trials, place = trial_of.unique(return_inverse=True)
        by_trial = torch.empty_like(trials).scatter_(0, place, condition_of)
        shuffles = [by_trial[random.permutation(len(trials))][place] for _ in range(self._n_shuffles)]
        return self.signs[:, torch.stack([condition_of, *shuffles])].transpose(0, 1)

    def _significant(self, correct: Tensor, condition_of: Tensor, weights: Tensor, threshold: Tensor) -> Tensor:
        """Whether each axis is significant, for each weighting of the held-out points: `(len(weights), axes)`."""
        by_condition = correct.new_empty(len(weights), *self.signs.shape)
        for condition in range(self.signs.shape[1]):
            own = condition_of == condition
            by_condition[:, :, condition] = weights[:, own] @ correct[:, own].T / weights[:, own].sum(1, keepdim=True)
        accuracy = (by_condition * balanced_weights(self.signs, torch.ones_like(self.signs))).sum(dim=2)
        # A flat code gets up to three quarters of a product right, but never all of its conditions.
        is_right_everywhere = by_condition.amin(dim=2) > 0.5 + 1e-9
        return (accuracy > threshold + 1e-9) & (self._is_factor | is_right_everywhere)
