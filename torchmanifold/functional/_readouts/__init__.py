"""What a linear readout can learn from a layer, judged on points that it was not trained on.

Capacity and dimension describe the shape of a code. The analyses here train actual readouts, and count what they get
right. They use these words:

- A *factor* is a binary variable of an experiment. A *condition* is one combination of the factors' values, or simply
  a class. Written as signs, the conditions are *corners* of a cube.
- A *dichotomy* splits the conditions into two sides.
- A *flat* code is linear in the factors. A *twisted* one also holds their products, such as xy.
- An *example* is one input or trial, which may give several points. Its points and its copies are never split between
  training and testing; `functional/_held_out.py` sees to that.

The files:

- `_linear_probe.py`: the cross-validated accuracy of classifying the points. `_knn.py` is that of a vote among
  neighbours, and `_accuracy.py` gives both their error bar.
- `_collapse.py`: how near the classes are to single points, for which the nearest class mean is the best readout.
- `_shattering.py`: how many dichotomies can be decoded.
- `_selectivity.py`: how many of those need a twist, beside a code whose units each follow one factor.
- `_abstraction.py`: whether a factor's readout carries over to conditions that it never saw.
- `twist/`: which products of the factors can be decoded, and from which time step.
- `_decoding.py`: the batched linear SVMs that the last four use.
- `hebbian/`: the error of a Hebbian readout on tasks that share latent variables.
"""
