"""Which products of binary factors a layer makes linearly decodable, and when.

An *axis* is a factor, or a product of factors such as xy. A flat code has a direction for each factor, and none for
their products. A twisted code has directions for the products too. An axis is *significant* if a linear SVM decodes
it from held-out points better than it decodes shuffled labels.

- `_twist.py`: `twist_axes`, which chooses the axes, and describes the geometry of their directions.
- `_axis_readout.py`: decoding every axis from one set of points, and testing its significance.
- `_emergence.py`: doing so at each time step, to find when each axis becomes significant.
"""
