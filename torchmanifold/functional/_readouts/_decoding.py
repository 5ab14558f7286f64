"""Training thousands of linear SVMs on the same points, as one batch."""

import torch
from torch import Tensor

from torchmanifold._tensors import check_size, chunks, gram_matrix, standardize

_TOLERANCE = 2e-3
_CHECK_EVERY, _MAX_CHECKS = 15, 400
_ADAPT_AT = (2, 4, 8, 16)  # the checks of convergence at which the step size is adapted


def share_of_condition(condition_of: Tensor) -> Tensor:
    """One over the size of each point's condition. As an `emphasis`, it makes all conditions count equally."""
    return 1 / condition_of.bincount().double()[condition_of]


def balanced_weights(labels: Tensor, emphasis: Tensor) -> Tensor:
    """Weight points in proportion to `emphasis`, so that the labels +1 and -1 each get ½ along the last axis."""
    positive, negative = (((labels * sign > 0) * emphasis).sum(dim=-1, keepdim=True) for sign in (1, -1))
    return (labels != 0) * emphasis / (2 * torch.where(labels > 0, positive, negative).clamp_min(1e-300))


class Decoder:
    """Linear SVMs for many labellings y of one set of training points. Each solves

        minimise ½‖w‖² + penalty · Σ weight · max(0, 1 − y (w · x + b))²

    Features are scaled to a mean variance of 1, so that `penalty` means the same for every layer, and
    the two sides are weighted equally. A label of 0 leaves a point out. Every problem has the same
    linear step in ADMM, so an iteration for the batch is a matrix product.

    `train` and `held_out` hold the scaled points inside and outside the mask `is_train`.
    """

    def __init__(self, points: Tensor, is_train: Tensor, penalty: float) -> None:
        check_size(min(int(is_train.sum()), points.shape[1]))
        scaled = standardize(points) * points.shape[1] ** 0.5
        scaled = scaled - scaled[is_train].mean(dim=0)
        self.is_train, self.train, self.held_out = is_train, scaled[is_train], scaled[~is_train]
        self._penalty = penalty
        wide = len(self.train) <= points.shape[1]
        values, vectors = torch.linalg.eigh(gram_matrix(self.train if wide else self.train.T))
        keep = values > 1e-12 * values[-1].clamp_min(1e-12)
        self._values, vectors = values[keep], vectors[:, keep]
        self._basis = vectors if wide else self.train @ vectors / self._values.sqrt()

    def fit(self, labels: Tensor, emphasis: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Train an SVM for each row of the `(B, n_train)` labels. Return `(B, N)` directions and `(B,)` intercepts.

        `emphasis` gives the relative weight of each training point within its side.
        """
        emphasis = labels.new_ones(labels.shape[1]) if emphasis is None else emphasis
        n = len(self.train)
        # The intercept is a constant direction without shrinkage.
        basis = torch.cat([self._basis, self._basis.new_full((n, 1), n**-0.5)], dim=1)
        coordinates = torch.cat([self._admm(labels[rows], emphasis, basis) for rows in chunks(len(labels), n)])
        directions = (coordinates[:, :-1] / self._values) @ (self._basis.T @ self.train)
        return directions, coordinates[:, -1] * n**-0.5

    def predict(self, directions: Tensor, intercepts: Tensor) -> Tensor:
        """The `(B, n_held_out)` signs that the fitted SVMs give the held-out points."""
        return torch.where(directions @ self.held_out.T + intercepts[:, None] > 0, 1, -1)

    def _admm(self, labels: Tensor, emphasis: Tensor, basis: Tensor) -> Tensor:
        """Solve a batch of SVMs, and return their scores w · x + b of the training points as coordinates in `basis`.

        Each SVM leaves the batch when it has converged.
        """
        curvature = 2 * self._penalty * balanced_weights(labels, emphasis) * (labels != 0).sum(dim=1, keepdim=True)
        # The step size starts between the loss's curvature and the margin's on a typical direction.
        typical = float(self._values.mean()) if len(self._values) else 1.0
        first_rho = min(2 * self._penalty, 4 * (2 * self._penalty / typical) ** 0.5)
        rho = labels.new_full((len(labels), 1), first_rho)
        result, one = labels.new_empty(len(labels), basis.shape[1]), labels.new_ones(())
        rows, state = torch.arange(len(labels), device=labels.device), torch.zeros_like(labels)
        for check in range(1, _MAX_CHECKS + 1):
            pull = labels * curvature / (curvature + rho)
            shrink = torch.cat([self._values / (self._values + 1 / rho), torch.ones_like(rho)], dim=1)
            for _ in range(_CHECK_EVERY):
                # Douglas–Rachford form: `push` is the loss's proximal step away from `state`.
                push = torch.addcmul(one, labels, state, value=-1).clamp_min_(0).mul_(pull)
                coordinates = (torch.add(state, push, alpha=2) @ basis).mul_(shrink)
                gap = torch.addmm(push.add_(state), coordinates, basis.T, beta=-1)
                state.add_(gap, alpha=1.8)
            if check in _ADAPT_AT:
                # The fewer points lie within the margin, the smaller the best step. The change keeps the scores.
                push = (1 - labels * state).clamp_min(0) * pull
                share = (push != 0).double().mean(dim=1, keepdim=True)
                new_rho = first_rho * (2 * share).square().clamp(1 / 12, 1)
                state, rho = state + push * (1 - rho / new_rho), new_rho
            result[rows] = coordinates
            going = gap.abs().amax(dim=1) > _TOLERANCE
            rows, state, labels, curvature, rho = (values[going] for values in (rows, state, labels, curvature, rho))
            if len(rows) == 0:
                return result
        raise RuntimeError(f"{len(rows)} SVMs did not converge. Lower `penalty`.")
