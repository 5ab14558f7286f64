"""Runs a user's model and loader in the middle of training, without changing what training does next.

A forward pass or a pass over a loader may change almost anything: weights, buffers, counters, cursors or generators.
So we keep no list of what models are known to change. We find everything that the model and the loader can reach, put
it back afterwards, and then check that nothing else moved.

    _guard.py       `SavedState`, which puts the parts below together
    _objects.py     saves and restores Python's side: attributes, containers, generators and files
    _tensors.py     copies a tensor only when an operator is about to write to it, and checks the others by their sums
    _reach.py       finds those objects and tensors
    _randomness.py  the global random generators, of the CPU and of every device that the model uses
    _fetching.py    fetches batches in the caller's own modes, so that a generator has nothing of ours to put back
    _sharding.py    models whose weights are spread over processes, and belong to the library that does that
    _hooking.py     keeps our hooks out of copies of the model, out of compiled graphs, and apart from each other
"""
