"""Manifold capacity: how many classes a linear readout can separate for each feature that it reads.

Project a layer's points on fewer and fewer random directions, and at some number of them a dichotomy stops being
separable. Capacity is the number of classes P over that critical dimension. It is high if the classes are small, of low
dimension and far apart. The theories find the critical dimension without projecting: it is the mean squared length of a
Gaussian vector's projection on the cone of the signed points, which `solvers` computes.

Words, beside *manifold* and *dichotomy*, which `functional` defines, and *support*, which `solvers` does:

- A *draw* is one such experiment: a dichotomy, and a standard normal vector that is called its *target*. A *round* has
  one draw of each of the k dichotomies.
- A class's *anchor* in a draw is the mean of its points, weighted by their multipliers in that projection. It is where
  the readout touches the class. A class with no point in the support has no anchor, and the others are *active*.
- The *load* is 1 / capacity.

Files:

    glue/           capacity with its geometry and error bar, for classes that may be correlated in any way
    _simulated.py   capacity by its definition, which checks the theories
    _task.py        the preprocessing and dichotomies of those two and of `CapacityLoss`
    _mean_field.py  the older theory, which takes each class alone
    _sparse.py      the theory of one class against the rest, which replaces each class by a ball
    _centers.py     how those two remove the correlations between class centres
    _ball.py        the capacity of balls
    _margin.py      the margin of the best hyperplane, which is read beside capacity
"""
