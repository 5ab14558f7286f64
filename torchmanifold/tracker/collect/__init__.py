"""A loader becomes a `SampledPass`: each layer's sample, merged over the ranks, with nothing of the model left in it.

_own_pass.py    the loop in which we run the model on a loader ourselves, in step with the other ranks
_pass.py        `LoaderPass` hooks the model for each batch that holds a wanted row, in our loop or in the user's
_merging.py     the ranks agree on what was measured, and send each sample to the one that analyses it
_sampler.py     `Sampler` fills the samples batch by batch, and notes what goes wrong. It needs no model
_positions.py   where a rank's batches lie in the data set
_loaders.py     what a loader can tell us: its length, its order, and its examples
"""
