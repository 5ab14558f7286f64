"""A `SampledPass` becomes measurements. Whoever does the work, a job is submitted, and its results are asked for.

_engines.py     `InlineEngine` finishes a job at once. `WorkerEngine` has a worker do it while training goes on
_worker.py      the worker's process, which keeps no state between calls
_analysing.py   the work itself: the analyses of each layer and repeat, side by side
_job.py         `Job`, which is a pass with its results, and the `Address` at which its driver will log them
"""
