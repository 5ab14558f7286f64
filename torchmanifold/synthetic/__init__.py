"""Data whose geometry is known, from the papers' generative models, for checking a method or learning to read it.

Everything is made on the CPU from a `seed`, without touching torch's global generator, and features are in float32.
Only the noise of a running `LeakyRNN` comes from the global generator.

    _manifolds.py   classes with a chosen radius, dimension and correlations, for the capacities
    _shapes.py      point sets of known intrinsic dimension, for the estimates of dimension
    _codes.py       features that encode latent variables or binary factors, for the readouts
    _cog_tasks.py   trials of 20 cognitive tasks, such as remembering a direction over a delay
    _rnn.py         the recurrent network that learns those tasks
"""

from torchmanifold.synthetic._codes import mixed_selectivity, noisy_cube, power_law_code, power_law_latents
from torchmanifold.synthetic._cog_tasks import COG_TASKS, CogTrials, cog_trials
from torchmanifold.synthetic._manifolds import gaussian_manifolds
from torchmanifold.synthetic._rnn import LeakyRNN
from torchmanifold.synthetic._shapes import exponential_embedding, hypercube, linear_embedding, plane, swiss_roll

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
