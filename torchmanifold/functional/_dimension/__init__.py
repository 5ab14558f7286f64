"""Estimates of how many dimensions a set of points occupies.

The *linear* dimension is that of the flat subspace which holds most of the points' variance. The *intrinsic*
dimension is the number of coordinates needed to move along the manifold that they lie on, however it is bent.
A rolled-up sheet of paper has three linear dimensions and two intrinsic ones.

    _spectrum.py     linear dimension, from the eigenvalues of the covariance: `spectrum`, `cross_validated_pca`
    _neighbors.py    intrinsic dimension, from the distances to nearest neighbours: `neighbors` (MLE and Two-NN)
    fci/             intrinsic dimension, from the distribution of all pair distances: `fci`, `local_fci`, `signal_fci`

The estimates of intrinsic dimension share two steps:

    _duplicates.py   drops repeated rows, whose tiny distances would look like structure
    _distances.py    gives the squared distances between the remaining points, in bounded memory
"""
