"""Intrinsic dimension from the full correlation integral (FCI).

Take points that spread evenly in all directions of a flat subspace with d + 1 dimensions. Centred and scaled to unit
length, they lie on a sphere of dimension d, where the distribution of the distances between pairs (the "correlation
integral") has a closed form. FCI fits that form to the observed distances, and reports d + 1.

A curved manifold is flat only in small regions. *Local* FCI therefore fits many *neighbourhoods*, each made of the K
points nearest to a random point, its *centre*, for several *sizes* K. Two numbers decide whether a fit is kept:

- GoF, the goodness of fit, is the root mean square residual. Lower is better.
- δ, the curvature index, is the distance from the neighbourhood's mean to its closest member, divided by the members'
  mean distance to their nearest neighbours. It is large when the manifold bends away from the mean.

The estimate is the mode of the kept dimensions. The files, in the order of the computation:

    _fci.py              `fci` and `local_fci`: the options, the filters and the results
    _neighborhoods.py    chooses the members of each neighbourhood, and measures it
    _pair_quantiles.py   reduces the pair distances of a set of points to 48 quantiles
    _sphere_fit.py       fits the sphere's distribution to those quantiles
    _peaks.py            finds the mode of the kept dimensions, and a second peak if there is one
    _signal.py           `signal_fci`: local FCI within the subspace that repeats with a stimulus

Inner products are computed on the features' device. The quantiles and the fits are compiled loops on the CPU.
"""
