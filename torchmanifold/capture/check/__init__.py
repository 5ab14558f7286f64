"""Finds out by experiment how each layer's output relates to the examples of the batch.

Shapes cannot tell a batch of 32 from a sequence of 32 steps, nor show that a model sorted its batch by length. So the
model is run again on up to eight examples, with one thing changed each time. Each such run is a *trial*, and the
*base* trial is the one that the others are compared with.

    one example fewer   the axis that shrinks is the batch. This trial has another seed, and if any value changes, two
                        more tell whether the other examples or chance did it
    another order       each row must follow its example, or else a permutation that the model applied must explain it
    less padding        the axis that shrinks holds the steps, by as much as its own mask, and no point may change

What is found for a layer is its *layout*. An *outermost call* is one that
the user's loop makes itself, usually `model(inputs)`; these are the calls that the trials repeat.

    _detector.py     `LayoutDetector` decides when to check, and keeps the layouts
    _check.py        `LayoutCheck` runs the trials of one outermost call, and finds the batch axis
    _trial.py        `TrialForward` is one trial, and the sketches that it keeps of the outputs
    _row_order.py    whether rows follow their examples; logging the model's permutations
    _loop_order.py   the order in which the user's own code hands the examples to the model
    _token_grid.py   where each token lies in the image
    _readings.py     warnings for usual readings that mislead, such as a mean that one token dominates
    _independence.py whether a point depends on the rest of the batch, or on chance
    _channel_log.py  follows the axis of the channels through a trial
    _cutting.py      the same call with less padding
    _padding.py      `MaskMatcher` finds each layer's own mask, and tests whether padding changes its points
    _mask_rules.py   `MaskRule` says how a layer's valid steps follow from a mask; logging the masks of a pass
    _layout.py       `OutputLayout` is the result, and can put an output into the batch's order
"""
