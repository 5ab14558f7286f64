"""The analysis `hebbian`: the formula beside its simulation, at one training size and along a curve."""

from types import SimpleNamespace

import torch

from torchmanifold._errors import Note, check_count, warn
from torchmanifold._tensors import Array
from torchmanifold.functional._readouts.hebbian._formula import (
    TOLERATED_GAP,
    formula,
    read_code,
    training_sizes,
    warn_of_few_points,
)
from torchmanifold.functional._readouts.hebbian._simulation import nothing_to_test, simulate

_CURVE = (3, 10, 30, 100, 300, 1000)


def hebbian_curves(
    features: Array,
    latents: Array,
    *,
    n_train: int | None = None,
    n_tasks: int = 300,
    groups: Array | None = None,
    seed: int = 0,
) -> SimpleNamespace:
    """Compute the Hebbian error both by formula and by simulation, and warn if the formula reads too low.

    The result has the fields of `hebbian_error`, `simulated_error` and its standard error, all at `n_train`. Its
    `curve_` fields hold the errors over a range of training sizes. `n_train` defaults to 100, or to half of the
    points if there are at most 110.
    """
    if n_train is not None:
        check_count("n_train", n_train)
    check_count("n_tasks", n_tasks, least=2)
    cloud, z = read_code(features, latents)
    n = len(z)
    if n_train is None:
        n_train = 100 if n > 110 else max(1, n // 2)
    sizes = sorted({n_train, *_CURVE})
    p, at = training_sizes(sizes), sizes.index(n_train)

    theory, shortfall = formula(cloud, z, p.to(z.device))
    simulation = simulate(cloud, z, p, n_tasks, None, groups, seed)
    simulated, stderr = simulation.error[at], simulation.error_stderr[at]
    gap = simulated - theory.error[at]
    if simulated.isnan():
        warn(Note("nothing to test", f"`simulated_error` is NaN. {nothing_to_test(n_train, n, groups)}"))

    marks = ["formula reads low"]
    if shortfall[at] > TOLERATED_GAP:
        warn_of_few_points(n, float(shortfall[at]))
    elif gap > TOLERATED_GAP + 2 * stderr:
        message = (
            f"The formula's error is {float(gap):.2f} below that of real readouts. It assumes independent, Gaussian "
            "points, which shared examples, very unequal classes or heavy tails are not. Use the simulated error."
        )
        warn(Note("formula reads low", message))
    else:  # on class labels it usually reads high, so that gets no warning
        marks = ["formula reads high"] if -gap > TOLERATED_GAP + 2 * stderr else []

    return SimpleNamespace(
        **{name: values[at] if values.ndim else values for name, values in vars(theory).items()},
        simulated_error=simulated,
        simulated_error_stderr=stderr,
        n_train=n_train,
        curve_n_train=torch.tensor(sizes, device=z.device),
        curve_error=theory.error,
        curve_optimal_error=theory.optimal_error,
        curve_simulated_error=simulation.error,
        marks=marks,
    )
