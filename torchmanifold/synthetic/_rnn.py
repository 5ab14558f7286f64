"""The leaky recurrent network that learns the cog tasks."""

import math

import torch
from torch import Tensor, nn

from torchmanifold._errors import check_count
from torchmanifold._tensors import Random
from torchmanifold.synthetic._cog_tasks import ALPHA, RING


class LeakyRNN(nn.Module):
    """r ← 0.8 r + 0.2 softplus(W_rec r + W_in u + b + noise), read out through a sigmoid.

    It maps `(trials, steps, 65)` inputs to `(trials, steps, 33)` outputs. Its layer `recurrent` outputs
    all the states, `(trials, steps, n_units)`. The noise is part of the model, so it is on in evaluation too.

    It is the network of Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic dimensions".

    Args:
        n_units: the number of recurrent units.
        noise: the strength of the recurrent noise.
        seed: of the first weights.

    >>> tuple(LeakyRNN(n_units=16)(torch.zeros(2, 10, 65)).shape)
    (2, 10, 33)
    """

    def __init__(self, *, n_units: int = 256, noise: float = 0.05, seed: int = 0) -> None:
        super().__init__()
        check_count("n_units", n_units)
        random = Random(seed, purpose="LeakyRNN")
        self.recurrent = _LeakyLayer(n_units, noise, random)
        self.readout = nn.utils.skip_init(nn.Linear, n_units, 1 + RING, bias=False)
        self.readout.weight.data.copy_(0.4 * random.normal(1 + RING, n_units) / n_units**0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.readout(self.recurrent(inputs)).sigmoid()


class _LeakyLayer(nn.Module):
    """The recurrent part of `LeakyRNN`. It is a module of its own, so that its states can be captured as a layer."""

    batch_first = True

    def __init__(self, n_units: int, noise: float, random: Random) -> None:
        super().__init__()
        self.noise = math.sqrt(2 / ALPHA) * noise
        self.input_weight = nn.Parameter(random.normal(1 + 2 * RING, n_units).float() / (1 + 2 * RING) ** 0.5)
        self.recurrent_weight = nn.Parameter(0.5 * torch.eye(n_units, device="cpu"))
        self.bias = nn.Parameter(torch.zeros(n_units, device="cpu"))

    def forward(self, inputs: Tensor) -> Tensor:
        drive = inputs @ self.input_weight + self.bias
        drive = drive + self.noise * torch.randn_like(drive)
        states = [torch.zeros_like(drive[:, 0])]
        for step in drive.unbind(dim=1):
            rate = nn.functional.softplus(torch.addmm(step, states[-1], self.recurrent_weight))
            states.append((1 - ALPHA) * states[-1] + ALPHA * rate)
        return torch.stack(states[1:], dim=1)
