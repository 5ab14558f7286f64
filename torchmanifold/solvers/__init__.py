"""Projection onto cones: the one optimisation problem behind every capacity.

`__all__` is public. The other names are for the rest of the package.
"""

from torchmanifold.solvers._active_set import NO_GROUPS
from torchmanifold.solvers._intercept import project_with_free_intercept
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ConeProblems, Solution
from torchmanifold.solvers._project import ConeProjection, check_solver, project_onto_cones, project_verified
from torchmanifold.solvers._separability import are_separable, separability

__all__ = ["ConeProjection", "project_onto_cones"]
