"""Which parts of a model are measured, and with which options.

A *request* is what the user writes in `layers`: a name, a glob, a type, or a name with the number of a call, such as
"relu:0". A *layer* is one thing to measure: one call of one module, or the model's input. Names are those of the plain
model, so that compiling or distributing it changes no logged key.

    _names.py       `Layer`; from requests to layers; seeing through wrappers
    _automatic.py   `AutomaticChoice`, for when the user requests nothing
    _flow.py        `DataFlow`, from which it learns the ways that data takes through the model
    _options.py     `CaptureOptions`: the requests, and the `pooling`, `select` and `batch_dim` of each
"""
