"""How far a value can be trusted, and whether two values differ by more than noise.

A value varies for up to four reasons: the examples in the sample, the analysis's random draws, the classes that were
chosen, and the training seed. A report seldom knows all four. So every error carries a `Coverage` that says which it
includes, and a difference is called significant only if its error includes the examples.

    _uncertainty.py  the error of a value or of a difference, and its `Coverage`
    _estimates.py    a mean with its error and its marks, alone or in a grid of times and layers
    _likeness.py     the reasons why two values do not compare
    _differences.py  the test of a difference
    _changes.py      the tests that a report runs unasked, across time and across layers, and what drove capacity
"""
