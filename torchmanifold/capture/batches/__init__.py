"""What a batch holds, and how it reaches the model.

A loader may yield almost anything, so the inputs and labels are found by convention, with the parameters of the model's
`forward` as a guide. The user's `unpack` overrides that. The *raw* batch is what the loader yielded. *Targets* are
whatever stands in the place of labels: classes, latents, or a label for each step or pixel. A *mask* always comes out
of here as `(examples, steps)` and False for padding, whichever convention the user follows.

    _batch.py     `read_batch` and `Batch`, which put the next four together
    _parts.py     which items of a raw batch are the inputs, the targets and further arguments
    _targets.py   what kinds of labels the targets can be
    _masks.py     which tensors are padding masks
    _packing.py   where the documents lie in rows that pack several
    _calls.py     the parameters of a `forward`; keeping a call, to make it again on other examples
"""
