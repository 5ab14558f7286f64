"""How `glue` grows with the problem, how much of the machine its solver uses, and how often it waits for the host."""

import warnings

import torch
from common import in_new_process, median_seconds, peak_megabytes, print_row, real_features, seconds
from torch.overrides import TorchFunctionMode

from torchmanifold import functional as F
from torchmanifold.functional._manifolds import preprocess
from torchmanifold.solvers import project_onto_cones

CASES = [
    ("base", (10, 50, 2048), {}),
    ("P × 10", (100, 50, 2048), {}),
    ("M × 10", (10, 500, 2048), {}),
    ("N × 10", (10, 50, 20480), {}),
    ("draws × 10", (10, 50, 2048), {"n_draws": 2000}),
    ("`bias=False`", (10, 50, 2048), {"bias": False}),
    ("`bias=False`", (50, 30, 2000), {"bias": False}),
    ("the size limit", (100, 200, 2048), {}),
]
READS_ON_HOST = {"tolist", "item", "cpu", "nonzero", "unique", "__bool__", "__int__", "__float__", "__index__"}


class Count(TorchFunctionMode):
    """Floating-point operations of the linear algebra, and calls that would make a GPU wait."""

    operations = synchronizations = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.__name__
        self.synchronizations += name in READS_ON_HOST
        if name == "matmul":
            self.operations += 2 * result.numel() * args[0].shape[-1]
        elif name == "linalg_cholesky_ex":
            self.operations += args[0].numel() * args[0].shape[-1] / 3
        elif name == "linalg_solve_triangular":
            self.operations += args[0].numel()
        elif name == "embedding_bag":
            self.operations += 2 * args[0].numel() * args[1].shape[1]
        return result


def cost(features, labels, options):
    warnings.simplefilter("ignore")
    elapsed = []
    memory = peak_megabytes(lambda: elapsed.append(seconds(lambda: F.glue(features, labels, **options))))
    return elapsed[0] if elapsed[0] > 5 else median_seconds(lambda: F.glue(features, labels, **options), 3), memory


def efficiency(shape, peak_rate):
    features, labels = real_features(*shape)
    points = preprocess(features.double(), center=True, bias=True)
    signs = torch.where(labels == torch.arange(200)[:, None] % shape[0], 1.0, -1.0)
    arguments = points, signs, torch.randn(200, points.shape[1])
    with Count() as count:
        project_onto_cones(*arguments)
    rate = count.operations / median_seconds(lambda: project_onto_cones(*arguments))
    print_row(" × ".join(map(str, shape)), rate / 1e9, f"{rate / peak_rate:.0%}", count.synchronizations)


if __name__ == "__main__":
    square = torch.randn(2048, 2048, dtype=torch.float64)
    matmul_rate = 2 * 2048**3 / median_seconds(lambda: square @ square)
    print_row(
        "P × M × N", "GFLOPS", f"share of float64 matmul ({matmul_rate / 1e9:.0f})", "synchronisations", header=True
    )
    for one in [(10, 50, 1568), (50, 30, 2000), (100, 50, 2048)]:
        efficiency(one, matmul_rate)
    print()
    print_row("change", "P × M × N", "s", "peak MB", header=True)
    for name, shape, options in CASES:
        print_row(name, " × ".join(map(str, shape)), *in_new_process(cost, *real_features(*shape), options))
