"""Turns a layer's output into points, while the batch is going through the model.

An output is first *arranged*: the batch axis goes first, the rows go back into the batch's order, the channels go last,
and the padding is marked. It is then *pooled* into one point for each example, step or pixel. These *candidates* are
*staged*: the samples copy those that they want, and take them in only when the batch has ended. So a later call of the
same layer can still replace them. A *cell* is a layer that is called once for each step, such as `nn.GRUCell`.

    _open_batch.py   `OpenBatch` takes each output through these stages, and `CapturedLayer` is what came of it
    _arranging.py    `OutputArranger` applies the layout that the check found
    _channels.py     `ChannelFinder` says which axis holds the channels
    _candidates.py   the points of each pooling, with their examples, positions and labels
"""
