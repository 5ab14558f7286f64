"""Which mask is a layer's own, from how its shape and its values answer when padding is cut."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture._trees import leaves
from torchmanifold.capture.batches._masks import is_the_decoders
from torchmanifold.capture.check._cutting import Cut
from torchmanifold.capture.check._layout import OutputLayout
from torchmanifold.capture.check._mask_rules import MaskRule, MaskSource
from torchmanifold.capture.check._row_order import rounding_floor, spread_of
from torchmanifold.capture.check._trial import Seen, TrialForward, View

UNMASKED = Note(
    "Its steps do not match those of any padding mask, so padding counts as data. Choose "
    "another layer, or cut it to the mask's steps with `select=`.",
    mark="padding counts as data",
)
_TWO_MASKS = Note(
    "Two padding masks fit its steps, and the check could not tell which is its own. The first "
    "is used. Pad the two inputs to different lengths, or choose another layer.",
    mark="mask is uncertain",
)
_DEPENDS = Note(
    "Its output for an example changes with the amount of padding, so its points partly measure "
    "length and the rest of the batch. The model ignores the mask there, or does not get it. Pass the mask to "
    "`forward`, or use inputs of one length.",
    mark="depends on padding",
)
_NOTICEABLE = 0.01  # as a share of the squared distance between different points


class Masks:
    """The masks of a trial whose rows follow the examples."""

    def __init__(self, base: TrialForward, other: TrialForward | None, order: np.ndarray) -> None:
        """`other` ran the examples of `base` in that `order`."""
        self.base = base
        self.rules: list[MaskRule] = []
        for source, mask in base.log.masks.items():
            if len(mask) != len(base.rows):
                continue
            choices = [MaskRule(source, index) for index in (None, *range(len(base.permutations.orders)))]
            fitting = (rule for rule in choices if other is None or self._follows(rule, other, order))
            rule = next(fitting, None)
            if rule is not None:
                self.rules += [rule, replace(rule, is_widened=True)] if source.path == "input" else [rule]

    def in_trial(self, rule: MaskRule, trial: TrialForward) -> Tensor | None:
        mask = trial.log.masks.get(rule.source)
        orders = trial.permutations.orders
        if mask is None or (rule.order is not None and rule.order >= len(orders)):
            return None
        return rule.apply(mask, orders, _input_steps(trial))

    def by_path(self) -> dict[str, Tensor]:
        """Of a packed sequence only the widened mask, which runs over the inputs' steps."""
        rules = [rule for rule in self.rules if rule.is_widened or rule.source.path != "input"]
        found = {f"{index}.{rule.source.path}": self.in_trial(rule, self.base) for index, rule in enumerate(rules)}
        return {path: mask for path, mask in found.items() if mask is not None}

    @property
    def have_padding(self) -> bool:
        return not all(mask.all() for mask in self.by_path().values())

    def _follows(self, rule: MaskRule, other: TrialForward, order: np.ndarray) -> bool:
        first, second = self.in_trial(rule, self.base), self.in_trial(rule, other)
        return first is not None and second is not None and first[order].equal(second)


class Fitter:
    def __init__(self, masks: Masks, cut: Cut | None, shorter: TrialForward | None) -> None:
        """`shorter` is the trial of `cut`, if there was padding to cut and the model ran without it."""
        self._masks, self._cut, self._shorter = masks, cut, shorter
        self._trials = [masks.base] if shorter is None else [masks.base, shorter]
        self._widths = dict(self._with_widths(masks.rules))
        self._follow_windows()
        self._has_decoder = any(is_the_decoders(path) for path, _ in leaves(masks.base.call.arguments)) or any(
            is_the_decoders(rule.source.path) for rule in masks.rules
        )
        self._kept_every_step = shorter is not None and all(map(self._keeps_its_steps, masks.rules))

    def fit(self, layout: OutputLayout, name: str, full_name: str, noise: float) -> OutputLayout:
        """`layout` with what holds for its padding. `noise` is as in `Following`."""
        seen = self._masks.base.seen[name]
        if not self._widths or layout.rows is None or seen.knows_its_padding:
            return layout
        before = seen.views[layout.rows]
        after = self._shorter.seen.get(name, Seen()).views.get(layout.rows) if self._shorter else None
        if after is None or len(after.shape) != len(before.shape):
            return self._fit_by_width(layout, before, seen, full_name)

        changed = [axis for axis in range(1, len(before.shape)) if before.shape[axis] != after.shape[axis]]
        if not changed:
            layout = self._fit_by_width(layout, before, seen, full_name, only_uncut=True)
            if layout.mask is not None:  # its steps were not cut, or the model padded them again
                axis = 1 if before.shape[1] == self._widths[layout.mask][0] else 2
                return self._judge_steps(layout, before.profiles[axis], after.profiles[axis], seen, noise)
            first, second = self._comparable(layout, before.rows, after.rows)
            return self._judge(layout, first, second, spread_of(before.rows), seen, noise)
        if len(before.shape) == 2:  # token ids, or a score for each step
            return layout if name == "input" else replace(layout, doubts=(UNMASKED,))
        if len(changed) > 1 or len(before.shape) > 3:
            return replace(layout, doubts=(UNMASKED,))

        (axis,) = changed
        first, second = self._comparable(layout, before.profiles[axis], after.profiles[axis])
        sizes = (before.shape[axis], after.shape[axis])
        fitting = [rule for rule, widths in self._widths.items() if widths == sizes]
        fitting = fitting or self._with_added_steps(sizes, first, second, seen)
        if not fitting:
            return replace(layout, step_axis=axis, doubts=(UNMASKED,))
        layout = self._choose(replace(layout, step_axis=axis), fitting, seen, full_name)
        return self._judge_steps(layout, before.profiles[axis], after.profiles[axis], seen, noise)

    def _judge_steps(
        self, layout: OutputLayout, before: np.ndarray, after: np.ndarray, seen: Seen, noise: float
    ) -> OutputLayout:
        assert layout.mask is not None and self._shorter is not None
        first, second = self._comparable(layout, before, after)
        valid = np.asarray(self._masks.in_trial(replace(layout.mask, after=0), self._shorter))
        first, second = first[:, : valid.shape[1]][valid], second[:, : valid.shape[1]][valid]
        return self._judge(layout, first, second, spread_of(first), seen, noise)

    def _with_widths(self, rules: list[MaskRule]) -> Iterator[tuple[MaskRule, tuple[int, ...]]]:
        for rule in rules:
            masks = [self._masks.in_trial(rule, trial) for trial in self._trials]
            if all(mask is not None for mask in masks):
                yield rule, tuple(mask.shape[1] for mask in masks)  # type: ignore[union-attr]

    def _follow_windows(self) -> None:
        """A convolution over a mask's steps gives a mask over its own."""
        for calls in zip(*(trial.windows for trial in self._trials), strict=False):
            window, lengths = calls[0][0], tuple(length for _, length in calls)
            shortened = tuple(map(window.output_length, lengths))
            rule = next((rule for rule, widths in self._widths.items() if widths == lengths), None)
            mask = None if rule is None else self._masks.in_trial(rule, self._masks.base)
            if rule and mask is not None and mask[:, 0].all() and shortened not in self._widths.values():
                self._widths[replace(rule, windows=(*rule.windows, window))] = shortened

    def _keeps_its_steps(self, rule: MaskRule) -> bool:
        assert self._cut is not None and self._shorter is not None
        before, after = (self._masks.in_trial(rule, trial) for trial in self._trials)
        return before is None or after is None or before[self._cut.places].sum(dim=1).equal(after.sum(dim=1))

    def _comparable(self, layout: OutputLayout, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same examples of both trials, in the same order."""
        assert self._cut is not None and self._shorter is not None
        if layout.order is not None:
            before = before[np.argsort(self._masks.base.permutations.orders[layout.order].numpy())]
            after = after[np.argsort(self._shorter.permutations.orders[layout.order].numpy())]
        return before[self._cut.places], after

    def _fit_by_width(
        self, layout: OutputLayout, view: View, seen: Seen, full_name: str, only_uncut: bool = False
    ) -> OutputLayout:
        """Without a change of shape to go by. Reading the batch then takes the axis that holds no channels."""
        if len(view.shape) != 3:
            return layout
        fitting = [
            rule
            for rule, widths in self._widths.items()
            if widths[0] in view.shape[1:] and not (only_uncut and len(set(widths)) > 1)
        ]
        if self._has_decoder and is_the_decoders(full_name):
            fitting = [rule for rule in fitting if rule.source.is_the_decoders]
        elif not fitting and not only_uncut:
            doubts = (UNMASKED,) if self._masks.have_padding else ()
            return replace(layout, may_hold_padding=True, doubts=doubts)
        return self._choose(layout, fitting, seen, full_name) if fitting else layout

    def _with_added_steps(
        self, sizes: tuple[int, int], first: np.ndarray, second: np.ndarray, seen: Seen
    ) -> list[MaskRule]:
        """Added steps are at the end if they move along when padding is cut, and else at the start."""
        assert self._cut is not None
        rules = []
        for rule, widths in self._widths.items():
            added = sizes[0] - widths[0]
            if added <= 0 or added != sizes[1] - widths[1] or rule.windows or self._cut.moves_positions:
                continue
            last = second[:, -added:]
            if_it_stayed = np.square(first[:, sizes[1] - added : sizes[1]] - last).sum(axis=-1).mean()
            if_it_moved = np.square(first[:, -added:] - last).sum(axis=-1).mean()
            if if_it_stayed <= if_it_moved / 4 + rounding_floor(last, seen.rounding):
                rules.append(replace(rule, before=added))
            elif if_it_moved <= if_it_stayed / 4:
                rules.append(replace(rule, after=added))
        return rules

    def _choose(self, layout: OutputLayout, fitting: list[MaskRule], seen: Seen, full_name: str) -> OutputLayout:
        """Of masks that fit, the last that was given to the layer or to a module around it."""
        earlier = list(self._masks.base.log.masks)[: seen.n_masks]
        around = [rule for rule in fitting if rule.source in earlier and _encloses(rule.source, full_name)]
        rivals = [rule for rule in around if _is_same_call(rule.source, around[-1].source)] or fitting
        if self._has_decoder:
            is_decoders = is_the_decoders(full_name)
            rivals = [rule for rule in rivals if rule.source.is_the_decoders == is_decoders] or rivals
        first, *others = (self._masks.in_trial(rule, self._masks.base) for rule in rivals)
        do_agree = all(first is not None and other is not None and first.equal(other) for other in others)
        return replace(layout, mask=rivals[0], doubts=() if do_agree else (_TWO_MASKS,))

    def _judge(
        self, layout: OutputLayout, first: np.ndarray, second: np.ndarray, spread: float, seen: Seen, noise: float
    ) -> OutputLayout:
        """A point must not change with the padding, beyond rounding and the layer's own noise."""
        assert self._cut is not None
        if self._cut.moves_positions or not self._kept_every_step or len(first) == 0:
            return layout
        change = np.square(first - second).sum(axis=-1).mean()
        allowed = (_NOTICEABLE + 4 * noise) * spread + rounding_floor(first, seen.rounding)
        return replace(layout, doubts=(*layout.doubts, _DEPENDS)) if spread > 0 and change > allowed else layout


def _encloses(source: MaskSource, full_name: str) -> bool:
    return source.module is not None and (source.module == "" or f"{full_name}.".startswith(f"{source.module}."))


def _is_same_call(first: MaskSource, second: MaskSource) -> bool:
    return (first.module, first.call) == (second.module, second.call)


def _input_steps(trial: TrialForward) -> int:
    """The steps of the first sequence among the arguments."""
    shapes = (leaf.shape[:2] for _, leaf in leaves(trial.call.arguments) if isinstance(leaf, Tensor) and leaf.ndim > 1)
    first, second = next(shapes, (0, 0))
    return second if first == len(trial.rows) else first
