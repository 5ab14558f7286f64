"""GLUE: capacity, and the geometry of the anchors that explains it.

Draws, rounds and anchors are defined in `_capacity`. A class's *centre* here is the mean of its anchor over the draws
in which it is active, and its *axis* in a draw is the anchor minus that centre. With S₀ and S₁ the active classes'
centres and axes as rows, each draw with target t gives three numbers, named as in the paper:

    a   the squared projection of t on the cone of the signed points
    b   (S₁t)ᵀ(S₁S₁ᵀ)⁺(S₁t), the squared projection of t on the span of the axes
    c   (S₁t)ᵀ(S₀S₀ᵀ + S₁S₁ᵀ)⁺(S₁t), which the centres make smaller than b

Capacity, dimension, radius and utility are ratios of their means. All of it comes from inner products and multipliers,
so a wide layer's anchors are never built in feature space.

Files, in the order of a call:

    _glue.py            `glue`, which checks its arguments
    _run.py             the steps below, for all classes together; `_pairs.py` takes them for many pairs at once
    _draws.py           the dichotomies and targets
    _anchors.py         the anchors' geometry from the solved draws; `_anchor_kernel.py` is its compiled loop
    _values.py          the reported values from that geometry
    _inseparable.py     which dichotomies no readout separates, and why
    _jackknife.py       the error bar
    _result.py          `GlueResult`
"""
