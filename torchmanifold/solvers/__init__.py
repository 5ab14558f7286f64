"""Projection onto cones: the one optimisation problem behind every capacity.

Given n points, a sign y for each, and a target vector t, with G = diag(y) · points:

    minimise ½‖v − t‖²  subject to  G v ≤ −margin.

The solvers work on the dual problem, whose unknowns are the multipliers λ ≥ 0, with t − v = Gᵀλ. At margin 0, Gᵀλ is
the projection of t on the cone of the signed points. The dual needs only inner products, so hundreds of problems on one
layer share one Gram matrix K, whatever their signs and targets.

Words:

- The *constant coordinate* is a 1 appended to every point, which gives a readout its bias. The bias is then a part of
  v and counts in its length. A *free intercept* is a bias that does not.
- A point's *weight* is its multiplier λ.
- The *support* of an answer is the set of points with a positive weight. It usually holds a few percent of them, so the
  solvers grow it from nothing.
- The *overlaps* are the inner products of a target with the points.
- A point's *demand* is how far the target itself violates that point's constraint. Its *violation* is how far the
  current v does, and a negative violation is *slack*.
- An answer is *certified* if it passes the optimality check of `Evidence`, which is the same for all solvers. No other
  answer gets a value.
- A point's *loss* is how far ‖t − v‖² falls if that point leaves the support. GLUE's error bar is built from these.
- Points are *narrow* if they have so few coordinates that those are cheaper to use than K, and else *wide*.

Files:

    _project.py         the ways in: choose a solver, and fall back on others until every answer is certified
    _points.py          `SharedPoints`: the coordinates or the Gram matrix
    _problems.py        `ConeProblems`, `Solution` and the certificate
    _kernel.py          solver "numba", an active-set method for the CPU, which `_active_set.py` runs on threads
    _pivoting.py        solver "torch", block pivoting for accelerators, which `_batched.py` runs
    _qpth.py            solver "qpth", an interior-point method, which `_batched.py` runs too
    _stack.py           either of the first two, on many small sets of points at once
    _careful.py         the slow last resort for answers with huge weights
    _intercept.py       the same problem for a readout with a free intercept
    _separability.py    whether a hyperplane separates the signs at all
    _leave_one_out.py   the losses, for answers that do not come from the compiled solver

`__all__` is public. The other names are for the rest of the package.
"""

from torchmanifold.solvers._active_set import EACH_POINT_ALONE
from torchmanifold.solvers._intercept import project_with_free_intercept
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ConeProblems, Solution
from torchmanifold.solvers._project import ConeProjection, check_solver, project_onto_cones, project_verified
from torchmanifold.solvers._separability import are_separable, separability
from torchmanifold.solvers._stack import StackedPoints, project_stack

__all__ = ["ConeProjection", "project_onto_cones"]
