"""What each *mark* means. A mark is a short phrase that stands beside a doubtful value in every table and plot."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mark:
    """The explanation of a mark."""

    meaning: str
    """A few words, which fit under the title of a plot."""
    advice: str
    """A sentence on what to do."""
    measures: tuple[str, ...] = ()
    """The measures that it concerns, if not all of an analysis."""


_UNLABELLED = Mark("it often means unlabelled", "If it does, skip it with `ignore_index`.")
_USE_THE_SIMULATION = "Read the simulated error."

MARKS = {
    # The sample
    "unequal classes": Mark("small classes make capacity read high", "`balanced=True` evens them."),
    "duplicate rows": Mark("any labels then look learnable", "Remove them, or add distinct examples."),
    "large units": Mark("a few features hold most of the variance", "`standardize=True` gives all an equal say."),
    "-1 taken for a class": _UNLABELLED,
    "255 taken for a class": _UNLABELLED,
    "labels look like measurements": Mark("each number counts as a class", "If they are no classes, give latents."),
    "part of a sorted set": Mark("the pass probably missed classes", "Read all batches, or mix the classes."),
    # Capture
    "not checked": Mark("its rows may not be its examples", "The notes say why."),
    "row order is uncertain": Mark("its rows may not be its examples", "It is very noisy, or mixes a batch."),
    "labels are an input": Mark("the model is given them", "Say where the true labels are with `unpack`."),
    "depends on its batch": Mark("other examples change its output", "Evaluate in `eval()` mode, without packing."),
    "differs between passes": Mark("its output is largely random", "Turn the model's sampling or shuffling off."),
    "padded steps flattened": Mark("this mostly measures lengths", "Use `pooling='mean'`."),
    "padding counts as data": Mark("no mask fits its steps", "Choose another layer, or cut it with `select`."),
    "mask is uncertain": Mark("two masks fit its steps", "Pad the two inputs to different lengths."),
    "depends on padding": Mark("this partly measures lengths", "Give the model its mask."),
    "first token dominates": Mark("it is far larger than the others", "Leave it out, as the notes say."),
    "half of a residual stream": Mark("the block returns two parts of a sum", "Use `select=sum`."),
    "one direction saw one step": Mark("the RNN is bidirectional", "Pool by the mean, or take both ends."),
    # Analyses
    "formula reads low": Mark("real readouts do worse", _USE_THE_SIMULATION, ("error",)),
    "formula reads high": Mark("real readouts do better", _USE_THE_SIMULATION, ("error",)),
    "radius too large": Mark("the sparse theory is then far off", "Use `glue`.", ("capacity", "homogeneous_capacity")),
    "standardised": Mark("this hides a collapse towards one point", "Leave `standardize` out.", ("rankme",)),
    "small classes": Mark("they cannot win a vote, so this reads low", "Lower `k`, or add examples."),
    "two peaks": Mark("regions or scales differ in dimension", "No one number fits: look at the plot of fits."),
    "single responses, with their noise": Mark("noise adds dimensions", "Record more repeats of each stimulus."),
    "surrogate of projected features": Mark("it is not of single units", "Use `max_features=None`."),
}
