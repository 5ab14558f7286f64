"""Finds each layer's own padding mask, from how the shape and the values of its output change when padding is cut."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture._trees import leaves
from torchmanifold.capture.batches._masks import belongs_to_decoder
from torchmanifold.capture.check._cutting import ShortenedCall
from torchmanifold.capture.check._layout import OutputLayout
from torchmanifold.capture.check._mask_rules import MaskRule, MaskSource
from torchmanifold.capture.check._row_order import change_between, restored, rounding_floor, spread_of
from torchmanifold.capture.check._trial import OutputSketch, TrialForward, TrialOutput

MaskWidths = dict[MaskRule, tuple[int, ...]]
"""For each rule, its number of steps in the base trial and, if there is one, in the trial with less padding."""

UNMASKED = Note(
    "no mask fits",
    "Its steps do not match those of any padding mask, so padding counts as data. Choose "
    "another layer, or cut it to the mask's steps with `select=`.",
    mark="padding counts as data",
    rules_layer_out=True,
)
_TWO_MASKS = Note(
    "two masks fit",
    "Two padding masks fit its steps, and the check could not tell which is its own. The first "
    "is used. Pad the two inputs to different lengths, or choose another layer.",
    mark="mask is uncertain",
    rules_layer_out=True,
)
_DEPENDS_ON_PADDING = Note(
    "depends on padding",
    "Its output for an example changes with the amount of padding, so its points partly measure length and the rest "
    "of the batch. The model ignores the mask there, or does not get it. Pass the mask to `forward`, or use inputs of "
    "one length.",
    mark="depends on padding",
    rules_layer_out=True,
)
_DEPENDS_ON_LEFT_PADDING = Note(
    "depends on left padding",
    "Its output for an example changes with the amount of padding on its left, which shifts the positions of its "
    "tokens. So its points partly measure length and the rest of the batch. Pad on the right, as "
    "`tokenizer.padding_side = 'right'` does, or give the model `position_ids` that skip the padding.",
    mark=_DEPENDS_ON_PADDING.mark,
)
_NOTICEABLE = 0.01  # as a share of the squared distance between different points


class CandidateMasks:
    """The masks of the base trial that may be a layer's own: those with a row for each example, in a known order."""

    def __init__(self, base: TrialForward, reordered: TrialForward | None, order: np.ndarray) -> None:
        """`reordered` ran the examples of `base` in that `order`. It is None if the model refused."""
        self.base = base
        self.rules: list[MaskRule] = []
        for source, mask in base.mask_log.masks.items():
            if len(mask) != len(base.rows):
                continue
            choices = [MaskRule(source, index) for index in (None, *range(len(base.permutations.orders)))]
            rule = next((one for one in choices if reordered is None or self._follows(one, reordered, order)), None)
            if rule is not None:
                self.rules += [rule, replace(rule, is_widened=True)] if source.path == "input" else [rule]

        # Of a packed sequence's two rules, only the widened one runs over the steps of the inputs.
        rules = [rule for rule in self.rules if rule.is_widened or rule.source.path != "input"]
        found = {f"{index}.{rule.source.path}": valid_steps(rule, base) for index, rule in enumerate(rules)}
        self.by_path = {path: mask for path, mask in found.items() if mask is not None}
        """The masks by which the call's arguments can be cut."""
        self.have_padding = not all(mask.all() for mask in self.by_path.values())

    def _follows(self, rule: MaskRule, reordered: TrialForward, order: np.ndarray) -> bool:
        first, second = valid_steps(rule, self.base), valid_steps(rule, reordered)
        return first is not None and second is not None and first[order].equal(second)


class PaddingComparison:
    """Compares a layer's values in the base trial (`before`) with those in the trial with less padding (`after`)."""

    def __init__(self, masks: CandidateMasks, cut: ShortenedCall, shorter: TrialForward) -> None:
        self._base, self._cut, self.shorter = masks.base, cut, shorter
        self._should_agree = all(map(self._keeps_its_steps, masks.rules))

    def judge(
        self, layout: OutputLayout, before: OutputSketch, after: OutputSketch, axis: int, rounding: float
    ) -> OutputLayout:
        """Add a warning to `layout` if its points changed by more than rounding and the layer's own noise explain.

        If it has a mask, the points are its valid steps along `axis`. Otherwise they are its whole examples.
        """
        if not self._should_agree:
            return layout
        if layout.mask is None:
            first, second = self._aligned(layout, before.rows, after.rows)
        else:
            first, second = self._aligned(layout, before.steps[axis], after.steps[axis])
            rule = replace(layout.mask, after=0)
            was_valid = np.asarray(valid_steps(rule, self._base))[self._cut.places]
            valid = np.asarray(valid_steps(rule, self.shorter))
            if was_valid.sum() != valid.sum():  # a window reaches into the padding, so the first steps are compared
                was_valid = valid
            first, second = first[:, : was_valid.shape[1]][was_valid], second[:, : valid.shape[1]][valid]
        if len(first) == 0:
            return layout
        spread = spread_of(before.rows if layout.mask is None else first)
        allowed = (_NOTICEABLE + 4 * layout.noise) * spread + rounding_floor(first, rounding)
        does_depend = spread > 0 and change_between(first, second) > allowed
        note = _DEPENDS_ON_LEFT_PADDING if self._cut.moves_positions else _DEPENDS_ON_PADDING
        return layout.warning_of(note) if does_depend else layout

    def with_added_steps(
        self, layout: OutputLayout, before: np.ndarray, after: np.ndarray, widths: MaskWidths, rounding: float
    ) -> list[MaskRule]:
        """The rules that fit a layer once a fixed number of steps is added to their masks, such as a class token.

        The added steps are at the end if the last steps moved along when padding was cut, and else at the start.
        """
        first, second = self._aligned(layout, before, after)
        n_before, n_after = first.shape[1], second.shape[1]
        rules = []
        for rule, (width, cut_width) in widths.items():
            added = n_before - width
            if added <= 0 or added != n_after - cut_width or rule.windows or self._cut.moves_positions:
                continue
            last = second[:, -added:]
            if_it_stayed = change_between(first[:, n_after - added : n_after], last)
            if_it_moved = change_between(first[:, -added:], last)
            if if_it_stayed <= if_it_moved / 4 + rounding_floor(last, rounding):
                rules.append(replace(rule, before=added))
            elif if_it_moved <= if_it_stayed / 4:
                rules.append(replace(rule, after=added))
        return rules

    def _keeps_its_steps(self, rule: MaskRule) -> bool:
        """Whether the cut took only padding from this mask."""
        before, after = valid_steps(rule, self._base), valid_steps(rule, self.shorter)
        return before is None or after is None or before[self._cut.places].sum(dim=1).equal(after.sum(dim=1))

    def _aligned(self, layout: OutputLayout, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The examples that are in both trials, in the same order."""
        if layout.permutation is not None:
            before = restored(before, self._base.permutations.orders[layout.permutation])
            after = restored(after, self.shorter.permutations.orders[layout.permutation])
        return before[self._cut.places], after


class MaskMatcher:
    """Gives each layer the mask whose width shrank as its own output did, or a warning if no mask fits."""

    def __init__(self, masks: CandidateMasks, comparison: PaddingComparison | None) -> None:
        """Without a `comparison`, when no padding could be cut, masks are matched by their widths alone."""
        self._masks, self._base, self._comparison = masks, masks.base, comparison
        trials = [masks.base] if comparison is None else [masks.base, comparison.shorter]
        self._widths: MaskWidths = {}
        for rule in masks.rules:
            found = [mask for trial in trials if (mask := valid_steps(rule, trial)) is not None]
            if len(found) == len(trials):
                self._widths[rule] = tuple(mask.shape[1] for mask in found)
        self._follow_windows(trials)
        paths = [path for path, _ in leaves(masks.base.call.arguments)] + [rule.source.path for rule in masks.rules]
        self._has_decoder = any(map(belongs_to_decoder, paths))

    def match(self, name: str, layout: OutputLayout) -> OutputLayout:
        """The layout of the layer `name`, with its mask, its axis of steps and any warnings about padding filled in."""
        output = self._base.outputs[name]
        is_unreadable = layout.is_reordered and layout.permutation is None
        if not self._widths or layout.batch_axis is None or is_unreadable or output.knows_its_padding:
            return layout
        before = output.sketches[layout.batch_axis]
        shorter = self._comparison.shorter.outputs.get(name) if self._comparison else None
        after = shorter.sketches.get(layout.batch_axis) if shorter else None
        if after is None or len(after.shape) != len(before.shape):
            return self._match_by_width(layout, before.shape, output)
        if len(before.shape) == 2 and before.shape[1] != after.shape[1]:  # token ids, or a score for each step
            return layout if name == "input" else layout.warning_of(UNMASKED)
        return self._match_by_change(layout, before, after, output)

    def _follow_windows(self, trials: list[TrialForward]) -> None:
        """Add a rule for the output of each convolution or pooling that ran over the steps of a right-padded mask."""
        for calls in zip(*(trial.windows for trial in trials), strict=False):
            window, lengths = calls[0][0], tuple(length for _, length in calls)
            shortened = tuple(map(window.output_length, lengths))
            rule = next((rule for rule, widths in self._widths.items() if widths == lengths), None)
            mask = None if rule is None else valid_steps(rule, self._base)
            if rule and mask is not None and mask[:, 0].all() and shortened not in self._widths.values():
                self._widths[replace(rule, windows=(*rule.windows, window))] = shortened

    def _match_by_change(
        self, layout: OutputLayout, before: OutputSketch, after: OutputSketch, output: TrialOutput
    ) -> OutputLayout:
        """Take a mask that shrank as one axis of the output did, and then compare the values."""
        assert self._comparison is not None
        changed = [axis for axis in range(1, len(before.shape)) if before.shape[axis] != after.shape[axis]]
        if not changed:  # it has no steps, or they were not cut, or the model padded them again
            layout = self._match_by_width(layout, before.shape, output, only_uncut=True)
            axis = 1 if layout.mask and before.shape[1] == self._widths[layout.mask][0] else 2
            return self._comparison.judge(layout, before, after, axis, output.rounding)
        if len(changed) > 1 or len(before.shape) > 3:
            return layout.warning_of(UNMASKED)

        (axis,) = changed
        layout = replace(layout, step_axis=axis)
        fitting = [rule for rule, widths in self._widths.items() if widths == (before.shape[axis], after.shape[axis])]
        steps = before.steps[axis], after.steps[axis]
        fitting = fitting or self._comparison.with_added_steps(layout, *steps, self._widths, output.rounding)
        if not fitting:
            return layout.warning_of(UNMASKED)
        return self._comparison.judge(self._choose(layout, fitting, output), before, after, axis, output.rounding)

    def _match_by_width(
        self, layout: OutputLayout, shape: tuple[int, ...], output: TrialOutput, only_uncut: bool = False
    ) -> OutputLayout:
        """Take a mask as wide as one of a sequence's axes, where there is no change of shape to go by.

        With `only_uncut`, only masks that kept their width count, and it is no fault if none fits. The axis of the
        steps stays open, and `OutputArranger` takes the one that does not hold the channels.
        """
        if len(shape) != 3:
            return layout
        allowed = {rule: widths for rule, widths in self._widths.items() if not only_uncut or len(set(widths)) == 1}
        fitting = [rule for rule, widths in allowed.items() if widths[0] in shape[1:]]
        if self._has_decoder and belongs_to_decoder(output.full_name):
            fitting = [rule for rule in fitting if rule.source.belongs_to_decoder]
        elif not fitting and not only_uncut:
            return replace(layout, may_hold_padding=True, warnings=(UNMASKED,) if self._masks.have_padding else ())
        return self._choose(layout, fitting, output) if fitting else layout

    def _choose(self, layout: OutputLayout, fitting: list[MaskRule], output: TrialOutput) -> OutputLayout:
        """Among masks that fit, take the last that was given to the layer or to a module around it.

        A decoder's layer prefers a decoder's mask. If masks that differ still remain, the layout gets a warning.
        """
        earlier = list(self._base.mask_log.masks)[: output.n_masks]
        around = [rule for rule in fitting if rule.source in earlier and _encloses(rule.source, output.full_name)]
        calls = {rule: (rule.source.module, rule.source.call) for rule in around}
        rivals = [rule for rule in around if calls[rule] == calls[around[-1]]] or fitting
        if self._has_decoder:
            is_decoders = belongs_to_decoder(output.full_name)
            rivals = [rule for rule in rivals if rule.source.belongs_to_decoder == is_decoders] or rivals
        first, *others = (valid_steps(rule, self._base) for rule in rivals)
        do_agree = all(first is not None and other is not None and first.equal(other) for other in others)
        return replace(layout if do_agree else layout.warning_of(_TWO_MASKS), mask=rivals[0])


def valid_steps(rule: MaskRule, trial: TrialForward) -> Tensor | None:
    """What a rule gives in one trial, or None if that trial did not log its mask or its permutation."""
    mask, orders = trial.mask_log.masks.get(rule.source), trial.permutations.orders
    if mask is None or (rule.permutation is not None and rule.permutation >= len(orders)):
        return None
    return rule.apply(mask, orders, _input_steps(trial))


def _encloses(source: MaskSource, full_name: str) -> bool:
    """Whether the mask was given to the module `full_name`, or to one that holds it."""
    return source.module is not None and (source.module == "" or f"{full_name}.".startswith(f"{source.module}."))


def _input_steps(trial: TrialForward) -> int:
    """The number of steps of the first sequence among the arguments."""
    shapes = (leaf.shape[:2] for _, leaf in leaves(trial.call.arguments) if isinstance(leaf, Tensor) and leaf.ndim > 1)
    first, second = next(shapes, (0, 0))
    return second if first == len(trial.rows) else first
