"""The papers' generative models and the cog tasks: seeded, on the CPU, in float32."""

from torchmanifold.synthetic._codes import mixed_selectivity, noisy_cube, power_law_code, power_law_latents
from torchmanifold.synthetic._cog_tasks import COG_TASKS, CogTrials, cog_trials
from torchmanifold.synthetic._manifolds import gaussian_manifolds
from torchmanifold.synthetic._rnn import LeakyRNN
from torchmanifold.synthetic._shapes import (
    exponential_embedding,
    hypercube,
    linear_embedding,
    plane,
    swiss_roll,
)

__all__ = [
    "COG_TASKS",
    "CogTrials",
    "LeakyRNN",
    "cog_trials",
    "exponential_embedding",
    "gaussian_manifolds",
    "hypercube",
    "linear_embedding",
    "mixed_selectivity",
    "noisy_cube",
    "plane",
    "power_law_code",
    "power_law_latents",
    "swiss_roll",
]
