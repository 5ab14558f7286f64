"""How well a Hebbian readout learns tasks that are defined by latent variables, from few training points.

Each point has features x and *latents* z, such as its position or the one-hot code of its class. A *task* labels the
points by y = sign(T · z), for a vector T. The Hebbian readout is w = mean(y x) over p training points.

- `_formula.py`: its test error in closed form, from four statistics of the code, and the code with the least error.
- `_simulation.py`: the same error, measured by training and testing such readouts. `_scores.py` is its inner loop.
- `_curves.py`: both together over a range of p, which is what the analysis `hebbian` reports.
"""
