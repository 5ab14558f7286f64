"""`CapacityLoss`, which turns GLUE capacity into a differentiable training objective."""

import zlib

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._errors import check_count, warn
from torchmanifold._labels import as_batch_labels
from torchmanifold._tensors import Array, Random, check_same_length, to_double
from torchmanifold.functional import Manifolds, check_task, draw_dichotomies, preprocess, solve_task, split_task
from torchmanifold.solvers import ConeProblems, SharedPoints, check_solver


class CapacityLoss(nn.Module):
    """1 / capacity of the classes in a batch, so that descent raises GLUE capacity.

    In each draw of `functional.glue`, let t be the random vector, G the points with their signs, and λ their weights.
    The draw's value is the maximum of 2 tᵀGᵀλ − ‖Gᵀλ‖² over λ ≥ 0, so differentiating that with the best λ held
    fixed gives the exact gradient, for any solver.

    The gradient vanishes for a dichotomy that is
    inseparable in a layer narrower than the batch: use a wide layer, or add cross-entropy.

    The draws depend on `seed`, on the batch's labels and on `step`. So they change from batch to batch,
    and the loss is still a plain function of the features.

    Call it with `(n, N)` features and `(n,)` labels. For capacity, see Chou et al., "Geometry Linked to Untangling
    Efficiency Reveals Structure and Computation in Neural Populations".

    Args:
        n_draws, dichotomies, center, bias, solver, seed: as in `functional.glue`. A table of dichotomies
            has a column for each of the labels 0 to P − 1, whether or not a batch holds them all.

    >>> features = torch.randn(40, 64, requires_grad=True)
    >>> CapacityLoss()(features, torch.arange(40) % 4).backward()
    >>> features.grad.shape
    torch.Size([40, 64])
    """

    def __init__(
        self,
        *,
        n_draws: int = 200,
        dichotomies: str | Array = "one_vs_rest",
        center: bool = True,
        bias: bool | str = True,
        solver: str = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_task(n_draws, dichotomies, center, bias)
        check_count("seed", seed, least=0)
        check_solver(solver)
        self.n_draws, self.dichotomies, self.center, self.bias = n_draws, dichotomies, center, bias
        self.solver, self.seed = solver, seed

    def forward(self, features: Tensor, labels: Array, *, step: int = 0) -> Tensor:
        """The loss of `(n, ...)` features. It is 0 with no gradient if there is nothing to separate.

        Pass the training `step` if every batch has the same labels in the same order.
        """
        if features.ndim < 2 or features.numel() == 0:
            raise ValueError(f"Expected non-empty `features` of shape (n, N), got {tuple(features.shape)}.")
        points, vector = to_double(features.flatten(1)), as_batch_labels(labels)
        check_same_length(points, vector, "labels")
        classes, class_of = np.unique(vector, return_inverse=True)
        manifolds = Manifolds(points, torch.from_numpy(class_of).to(points.device), tuple(classes.tolist()))
        seed = zlib.crc32(np.append(class_of, [self.seed, step]).astype(np.int64).tobytes())
        random = Random(seed, points.device)

        # Keeps the graph, so that backward and DDP work on a batch with nothing to learn from.
        loss = points.sum() * 0
        if not loss.isfinite():
            warn("CapacityLoss got NaN or infinite features, so the loss is NaN.")
        elif len(classes) > 1:
            dichotomies = self._dichotomies_for(classes)
            if len(dichotomies):
                loads = [self._load(part, dichotomies, random) for part in split_task(manifolds, dichotomies)]
                loss = loss + torch.stack(loads).mean()
        return loss.to(torch.promote_types(features.dtype, torch.float32)).to(features.device)

    def _dichotomies_for(self, classes: np.ndarray) -> str | np.ndarray:
        """The dichotomies for a batch that holds these classes. A table keeps their columns, and those of its rows
        that still have both signs."""
        if isinstance(self.dichotomies, str):
            return self.dichotomies
        table = np.asarray(self.dichotomies.cpu() if isinstance(self.dichotomies, Tensor) else self.dichotomies)
        if classes.dtype.kind != "i" or classes[0] < 0 or classes[-1] >= table.shape[1]:
            raise ValueError(
                f"With {table.shape[1]} columns of `dichotomies`, expected labels from 0 to "
                f"{table.shape[1] - 1}, got {classes.tolist()}."
            )
        present = table[:, classes]
        return present[np.abs(present.sum(axis=1)) < len(classes)]

    def _load(self, manifolds: Manifolds, dichotomies: str | Array, random: Random) -> Tensor:
        """1 / capacity of one set of classes, with a gradient for their points."""
        if (manifolds.points == manifolds.points[0]).all():
            warn("CapacityLoss got constant features, as from a dead layer, so the loss is 0.")
            return manifolds.points.new_zeros(())
        n_classes = len(manifolds.classes)
        x = preprocess(manifolds.points, self.center, bool(self.bias))
        signs = draw_dichotomies(dichotomies, n_classes, self.n_draws, random).flatten(0, 1)[:, manifolds.class_of]
        targets = random.normal(len(signs), x.shape[1])
        points = SharedPoints(x.detach())
        overlaps = points.overlaps(targets.cpu().numpy())
        problems = ConeProblems(points, signs.cpu().numpy(), np.arange(len(signs)), overlaps)
        _, solution = solve_task(problems, self.bias, self.solver)
        projections = (torch.from_numpy(solution.weights).to(x.device) * signs) @ x
        return ((2 * targets - projections) * projections).sum(dim=1).mean() / n_classes
