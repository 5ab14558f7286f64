"""The whole `glue` call against other solvers, which solve only its 200 projections.

python benchmarks/glue.py [PEER ...] [--device cuda] [--solver torch] [--large]
"""

import statistics
import time

import numpy as np
import torch
from common import median_seconds, name_of, parser_for, print_row, real_features, rounded, seconds
from peers import PEERS

from torchmanifold import functional as F
from torchmanifold._tensors import Random, span_coordinates
from torchmanifold.functional import preprocess
from torchmanifold.solvers import project_onto_cones

SHAPES = [(10, 50, 1568), (50, 30, 2000), (10, 50, 128), (10, 50, 10)]
LARGE = (100, 50, 2048)
N_DRAWS = 200
PEER_BUDGET = 3.0  # seconds a round; a slower peer is timed on fewer problems and scaled up


def problems_of(features, labels):
    """The very problems that `glue` solves, in the coordinates of the points' span."""
    points = preprocess(features.double(), center=True, bias=True)
    signs = torch.where(labels == torch.arange(N_DRAWS)[:, None] % (labels.max() + 1), 1.0, -1.0).double()
    targets, live = Random(0).normal(N_DRAWS, points.shape[1]), points.any(dim=0)
    exact = project_onto_cones(points, signs, targets).squared_norm
    assert torch.isclose(exact.mean(), F.glue(features, labels).neurons_needed)
    both = span_coordinates(torch.cat([points, targets])[:, live])[:, : len(points)]
    return (
        both[: len(points)].contiguous().numpy(),
        signs.numpy(),
        both[len(points) :].contiguous().numpy(),
        exact.numpy(),
    )


def compare(shape, names, device, solver):
    features, labels = real_features(*shape)
    points, signs, targets, exact = problems_of(features, labels)

    features = features.to(device)

    def run():
        return F.glue(features, labels, solver=solver)

    def time_peer(solve, rows):
        start = time.perf_counter()
        norms = solve(signs[rows], targets[rows])
        elapsed, error = time.perf_counter() - start, np.abs(norms - exact[rows]).max() / exact.mean()
        assert error < 1e-4, f"A peer differs by {error:.1e} on {shape}"
        return elapsed * N_DRAWS / len(rows)

    theirs, ours = [], []
    for name in names:
        solve, order = PEERS[name](points), np.random.default_rng(0).permutation(N_DRAWS)
        first = time_peer(solve, order[:2])
        rows, times = order[: int(PEER_BUDGET * N_DRAWS / first) // 2 * 2], []
        # The two sides take turns, so that a busy machine slows both. Each warms up after the other's turn.
        for _ in range(0 if len(rows) < 2 else 3 if first > 1 else 15):
            times.append([time_peer(solve, rows) for _ in range(1 if first > 1 else 2)][-1])
            ours.append(median_seconds(run, repeats=1))
        theirs.append(statistics.median(times or [first]))
    own = statistics.median(ours or [seconds(run)])
    print_row(name_of(shape), own, *(f"{rounded(one)} ({rounded(one / own)}×)" for one in theirs))


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("peers", nargs="*", metavar="PEER", help=f"of {list(PEERS)}; by default all")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--large", action="store_true", help=f"also {name_of(LARGE)}, on which peers take minutes")
    arguments = parser.parse_args()
    chosen = arguments.peers or list(PEERS)
    shapes = [*SHAPES, LARGE] if arguments.large else SHAPES
    print_row("P × M × N", "`glue`, s", *(f"{name}, s" for name in chosen), header=True)
    for one in [SHAPES[-1]] if arguments.quick else shapes:
        compare(one, chosen, arguments.device, arguments.solver)
