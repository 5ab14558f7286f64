"""What a report says, in sentences. None claims a difference that noise could have made."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchmanifold.analyses import MARKS, SHUFFLED, WAYS_TO_SEPARATE
from torchmanifold.results.records._keys import analysis_of, headlines, yardstick_in
from torchmanifold.results.records._lists import distinct, grouped
from torchmanifold.results.records._lookup import BASELINE, at_epoch, by_time, main_keys
from torchmanifold.results.records._measurement import marks_of
from torchmanifold.results.records._records import Records, glossary_of
from torchmanifold.results.statistics import _changes
from torchmanifold.results.statistics._changes import ALPHA, FACTORS, Change, is_sound
from torchmanifold.results.statistics._differences import differences_by_layer, relative_size
from torchmanifold.results.statistics._estimates import Estimate, estimate
from torchmanifold.results.statistics._likeness import span, unequal_widths
from torchmanifold.results.statistics._uncertainty import mean_of
from torchmanifold.results.text import _phrases
from torchmanifold.results.text._cells import cell, listed, remedy, with_error
from torchmanifold.results.text._phrases import named_layer, named_layers, period, signed


@dataclass
class Findings:
    """The sentences of a page's first screen."""

    results: list[str]
    """What happened."""
    warnings: list[str]
    """What not to trust."""


def findings_of(report: Records, split: str) -> Findings:
    """What one split of a report shows about its leading measure, which is the first of its main keys."""
    keys = main_keys(report, split)
    if not keys:
        notes = (note for repeats in at_epoch(report, None, split)[1].values() for one in repeats for note in one.notes)
        return Findings(["No analysis gave a value."], distinct(notes))
    narrator = _Narrator(report, split, keys)
    return Findings(narrator.results(), narrator.warnings())


def capacity_changes(report: Records, split: str) -> list[str]:
    """A sentence for each real change in GLUE capacity, over time or between layers, with the share of each factor."""
    sentences = []
    for change in [*_changes.across_time(report, split), *_changes.across_layers(report, split)]:
        if change.is_real and change.parts:
            verb = "rose" if change.test.difference > 0 else "fell"
            sentences.append(f"{change.name}: capacity {verb} ×{math.exp(sum(change.parts)):.2f}.{_causes(change)}")
    return sentences


def sample_facts(report: Records, split: str | None) -> list[str]:
    """What was last measured, in a few phrases: the data, the time, the sample's size and the number of repeats."""
    time, latest = at_epoch(report, None, split)
    sizes = next((one.sizes for repeats in latest.values() for one in repeats if "n_points" in one.sizes), {})
    data = report.settings.get("data")
    facts = [str(data.get("summary", "")) if isinstance(data, Mapping) else "", time]
    if sizes:
        facts.append(f"a sample of {sizes['n_points']:,} points")
    if "largest_class" in sizes:
        available, per_class = sizes.get("n_available_classes", 0), [sizes["smallest_class"], sizes["largest_class"]]
        among = f" (of {available:,})" if available > sizes["n_classes"] else ""
        facts.append(f"{sizes['n_classes']} classes{among} of {span(per_class)}")
    facts += [f"{sizes['n_units']:,} random units of {sizes['n_features']:,}"] if "n_units" in sizes else []
    n_repeats = max(map(len, latest.values()))
    if n_repeats > 1:
        facts.append(f"means of {n_repeats} repeats")
    return list(filter(None, facts))


class _Narrator:
    """Writes the findings on the first of `keys`. Each topic has a method that yields its sentences, if any."""

    def __init__(self, report: Records, split: str, keys: list[str]) -> None:
        self.report, self.split, self.keys, self.key = report, split, keys, keys[0]
        self.glossary = glossary_of(report)
        self.name = _phrases.name_of(self.key, self.glossary)
        self.time, self.latest = at_epoch(report, None, split)
        self.epoch, self.step = list(by_time(report, split))[-1]
        self.changes = _changes.across_time(report, split, self.key)
        self.is_repeated = all(len(repeats) > 1 for repeats in self.latest.values())
        self.values = self._sound(self.key)
        floors = {layer: estimate([self.latest[layer]], self.key + SHUFFLED) for layer in self.values}
        self.floors = {layer: floor for layer, floor in floors.items() if math.isfinite(floor.value)}
        self.turns = _changes.turns_in_separability(report, split, self.key)
        self.unlike = _changes.unlike_layers({layer: self.latest[layer] for layer in self.values}, self.key)

    def results(self) -> list[str]:
        over_time = [*self._turned(), *self._rose_or_fell(), *self._did_not_move(), *self._past_the_peak()]
        at_the_end = [*self._across_layers(), *self._within_a_trial(), *self._against_training_data()]
        return [*over_time, *at_the_end, *self._yardstick(), *self._own_metrics()]

    def warnings(self) -> list[str]:
        return [*self._unsound(), *self._marked(), *self._near_the_floor(), *self._flagged(), *self._error_bars()]

    def _sound(self, key: str) -> dict[str, Estimate]:
        """The latest value of `key` in each layer where it is finite and means something."""
        return {layer: estimate([repeats], key) for layer, repeats in self.latest.items() if is_sound(repeats, key)}

    def _turned(self) -> Iterator[str]:
        """Capacity means nothing while a layer is inseparable, so the tests of change cannot see this one."""
        turns = grouped(((one.is_separable, one.ends[1]), one.layer) for one in self.turns if not one.flags)
        for (is_separable, time), layers in turns.items():
            verb = "became separable" if is_separable else "stopped being separable"
            yield f"The classes {verb} at {time or 'a later time'} in {_phrases.some_of(layers, len(self.latest))}."

    def _rose_or_fell(self) -> Iterator[str]:
        for verb, sign in {"rose": 1, "fell": -1}.items():
            moved = [change for change in self.changes if change.is_real and sign * change.test.difference > 0]
            if moved:
                most = max(moved, key=lambda change: relative_size(change.test))
                where = _phrases.with_example([one.layer for one in moved], most.layer, len(self.report.layers))
                figures = f"{cell(most.test.a)} to {cell(most.test.b)} {period(most.ends)}"
                yield f"{self.name} {verb} in {where} ({figures}, {signed(most.test)}).{_causes(most)}"

    def _did_not_move(self) -> Iterator[str]:
        steady = grouped((one.ends, one.layer) for one in self.changes if one.is_decided and not one.is_real)
        for ends, layers in steady.items():
            where = "any layer" if len(layers) == len(self.report.layers) > 1 else named_layers(layers)
            yield f"{self.name} shows no clear change in {where} {period(ends)}."

        unsure = [one for one in self.changes if not one.is_decided and not one.test.flags]
        unsure.sort(key=lambda change: -relative_size(change.test))
        values = [
            f"{named_layer(one.layer)} ({cell(one.test.a)} to {cell(one.test.b)} {period(one.ends)})" for one in unsure
        ]
        if values:
            yield (
                f"{self.name} has no error bar that covers the examples, so the report cannot tell change from noise "
                f"in {listed(values, most=3)}. {remedy(self.is_repeated)}"
            )

    def _past_the_peak(self) -> Iterator[str]:
        """A first and a last value hide a rise that turned, as it does when a network overfits."""
        better = self.glossary.measure(self.key).better
        falls = _changes.since_the_best(self.report, self.split, self.key, better) if better else []
        turned = [f"{named_layer(change.layer)} ({change.ends[0]})" for change in falls if change.is_real]
        if turned:
            yield f"It was better earlier than at the end in {listed(turned, most=3)}."

    def _across_layers(self) -> Iterator[str]:
        if not self.values:
            return
        layers = {layer: self.latest[layer] for layer in self.values if layer not in self.unlike}
        marked = [layer for layer, repeats in layers.items() if any(marks_of(made, self.key) for made in repeats)]
        # A marked value may be the highest or the lowest for the very reason of its mark.
        ranked = {layer: repeats for layer, repeats in layers.items() if layer not in marked}
        top, bottom = (_changes.leading_layers(ranked, self.key, sign) if ranked else [] for sign in (1, -1))
        low, high = (pick((self.values[layer] for layer in layers), key=lambda one: one.value) for pick in (min, max))
        lower = [layer for layer in bottom if layer not in top]
        if len(layers) == 1:
            claim = f"is {_shown(high)} in {named_layers(list(layers))}"
        elif not lower:
            claim = f"reads between {_shown(low)} and {_shown(high)} across the layers"
            claim += ", which are not ranked because values are marked" if marked and len(ranked) < 2 else ""
        else:
            leader = "is highest in" if len(top) == 1 else "has no clear leader among"
            claim = f"{leader} {self._group(top)}, and is {'lowest' if len(bottom) == 1 else 'lower'} in "
            claim += self._group(lower) + (f", leaving aside the marked {named_layers(marked)}" if marked else "")
        time = "the start" if self.epoch == BASELINE else self.time
        sentence = f"{self.name} at {time} {claim}." if time else f"{self.name} {claim}."
        floors = [floor.value for floor in self.floors.values()]
        if floors:
            sentence += f" Shuffled labels give {' to '.join(distinct([cell(min(floors)), cell(max(floors))]))}"
            floorless = [layer for layer, floor in self.floors.items() if floor.inseparable]
            where = _phrases.some_of(floorless, len(self.floors)) if floorless else ""
            sentence += f", and are not even linearly separable in {where}." if floorless else "."
        yield sentence

    def _group(self, layers: list[str]) -> str:
        """Layers with their values, as in "a (0.30 ± 0.01)" or "a, b and c (0.29 to 0.31)"."""
        values = sorted(self.values[layer].value for layer in layers)
        figures = _shown(self.values[layers[0]]) if len(layers) == 1 else f"{cell(values[0])} to {cell(values[-1])}"
        return f"{named_layers(layers)} ({figures})"

    def _within_a_trial(self) -> Iterator[str]:
        changes = _changes.across_time_steps(self.latest, self.key)
        real = [change for change in changes if change.is_real]
        if real:
            most = max(real, key=lambda change: relative_size(change.test))
            verb = "rises" if most.test.difference > 0 else "falls"
            where = f"{named_layer(most.layer)} from time step {' to '.join(most.ends)}"
            figures = f"{cell(most.test.a)} to {cell(most.test.b)}, {signed(most.test)}"
            yield f"Within a trial, it {verb} in {where} ({figures}).{_causes(most)}"
        elif any(change.test.significant is False for change in changes):
            yield "Within a trial, no two time steps clearly differ."

    def _against_training_data(self) -> Iterator[str]:
        if self.split != "train" and "train" in self.report.splits:
            on_train = at_epoch(self.report, None, "train")[1]
            tests, _ = differences_by_layer([self.latest], [on_train], self.key, ALPHA, matched=True)
            if tests:
                yield _phrases.describe_differences(
                    tests, f"{self.name} on train", f"on {self.split}", self.is_repeated
                )

    def _yardstick(self) -> Iterator[str]:
        """Give the linear probe's accuracy in the first and in the last layer."""
        for key in yardstick_in(self.keys, self.glossary):
            values = [f"{_shown(one)} in {named_layer(layer)}" for layer, one in self._sound(key).items()]
            if values:
                yield f"A linear readout's held-out accuracy is {listed(distinct([values[0], values[-1]]))}."

    def _own_metrics(self) -> Iterator[str]:
        values: dict[str, float] = {}
        for entry in self.report.metrics:
            if entry["epoch"] == self.epoch and entry["step"] in (self.step, None):
                values |= entry["values"]
        if values:
            yield f"The run itself logged {listed([f'{name} = {cell(value)}' for name, value in values.items()])}."

    def _unsound(self) -> Iterator[str]:
        inseparable = [layer for layer, repeats in self.latest.items() if any(one.inseparable for one in repeats)]
        if inseparable:
            yield (
                f"Not linearly separable: {named_layers(inseparable)}. Capacity and geometry mean nothing there, "
                "however good they look, and no sentence on them uses these layers."
            )
        details = (made.details for repeats in self.latest.values() for made in repeats)
        yield from distinct(sentence for found in details for sentence in found.get(WAYS_TO_SEPARATE, ()))
        missing = [layer for layer, repeats in self.latest.items() if math.isnan(mean_of(repeats, self.key))]
        if missing:
            yield f"{self.name} has no value in {named_layers(missing)}. The notes say why."

    def _marked(self) -> Iterator[str]:
        """Explain the marks on each analysis's leading measure. Those on its other measures stand in its table."""
        found = [
            (mark, layer, self.glossary.title(analysis_of(key)))
            for layer, repeats in self.latest.items()
            for one in repeats
            for key in headlines(self.keys)
            for mark in marks_of(one, key)
        ]
        titles = grouped((mark, title) for mark, _, title in found)
        for mark, layers in grouped((mark, layer) for mark, layer, _ in found).items():
            where = f"{listed(titles[mark])}, in {_phrases.some_of(layers, len(self.latest))}"
            meaning = f" There {MARKS[mark].meaning}. {MARKS[mark].advice}" if mark in MARKS else ""
            yield f"Marked “{mark}”: {where}.{meaning}"

    def _near_the_floor(self) -> Iterator[str]:
        near = []
        for layer, one in self.values.items():
            floor = self.floors.get(layer)
            if floor and not floor.inseparable:
                floor_error = floor.error.size if floor.error.is_known else 0
                near += [layer] if abs(one.value - floor.value) <= 2 * math.hypot(one.error.size, floor_error) else []
        if near:
            yield f"{self.name} is within noise of its value for shuffled labels in {named_layers(near)}."

    def _flagged(self) -> Iterator[str]:
        for flag, layers in grouped((flag, layer) for layer, flags in self.unlike.items() for flag in flags).items():
            yield f"The values of {named_layers(layers)} do not compare with those of the other layers: {flag}."
        flagged = [((flag, one.ends), one.layer) for one in self.changes for flag in one.test.flags]
        flagged += [((flag, one.ends), one.layer) for one in self.turns for flag in one.flags]
        for (flag, ends), layers in grouped(flagged).items():
            yield f"The values of {named_layers(layers)} {period(ends)} do not compare: {flag}."

    def _error_bars(self) -> Iterator[str]:
        """Say what the error bars cover, if they leave something out or if the report tested changes over time."""
        coverages = [one.error.coverage for one in self.values.values() if one.error.is_known]
        if self.values and not coverages:
            yield f"{self.name} has no error bar here. {remedy(self.is_repeated)}"
        elif coverages and (self.changes or any(coverage.is_partial for coverage in coverages)):
            seeds = " Another training seed may differ by more." if self.changes else ""
            yield f"The error bars cover {'; or '.join(distinct(map(str, coverages)))}.{seeds}"


def _shown(one: Estimate) -> str:
    return with_error(one.value, one.error.size)


def _causes(change: Change) -> str:
    """Sentences, with a space before them, on what each factor did to capacity. One is named only if it was tested."""
    if not change.parts:
        return ""
    effects = [f"×{math.exp(part):.2f} from {name}" for name, part in zip(FACTORS, change.parts, strict=True)]
    text = f" Effects on capacity: {listed(effects)}" + "".join(f" ({mark})" for mark in unequal_widths(change.widths))
    if change.driver is None:
        return f"{text}."
    way = "higher" if change.test.difference * FACTORS[change.driver] > 0 else "lower"
    return f" That came mostly through a {way} {change.driver}.{text}."
