"""What a report says, in sentences. None claims a difference that noise could have made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchmanifold.analyses import measure_of
from torchmanifold.results._compare import Comparison, comparison_of
from torchmanifold.results._keys import SHUFFLED, name_of, title_of
from torchmanifold.results._measurement import split_by_step
from torchmanifold.results._records import Layers, Records, at_epoch, by_time, distinct, main_keys
from torchmanifold.results.statistics._changes import ALPHA, Change, across_time, change_of, is_sound, sound_histories
from torchmanifold.results.statistics._differences import Difference, is_partial, span
from torchmanifold.results.statistics._estimates import estimate
from torchmanifold.results.statistics._uncertainty import mean_of
from torchmanifold.results.text._cells import cell, listed, with_error
from torchmanifold.results.text._phrases import (
    describe_differences,
    named_layer,
    named_layers,
    relative,
    signed,
    some_of,
)

YARDSTICK = "linear_probe/accuracy"
"""High capacity is not high accuracy, so this is shown beside the leading measure wherever it was measured."""


@dataclass
class Findings:
    results: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def findings_of(report: Records, split: str) -> Findings:
    """About the first main measure, in the order of the table of analyses."""
    keys, (time, latest) = main_keys(report, split), at_epoch(report, None, split)
    if not keys:
        return Findings(["No analysis gave a value."], distinct(_notes(latest)))
    key = keys[0]
    changes = across_time(report, split, key)
    results = [
        *_over_time(changes, key, len(report.layers)),
        *_past_the_peak(report, split, key),
        *_across_layers(latest, key, time),
    ]
    results += [*_within_a_trial(latest, key), *_against_training_data(report, split, key)]
    if YARDSTICK in keys and key != YARDSTICK:
        results += _yardstick(latest)
    results += _own_metrics(report, split)

    doubts = [*_unsound(latest, key), *_marked(latest), *_near_the_floor(latest, key)]
    for flag in distinct(flag for change in changes for flag in change.test.flags):
        layers = [change.layer for change in changes if flag in change.test.flags]
        doubts.append(f"The first and the last value of {named_layers(layers)} do not compare: {flag}.")
    errors = [estimate([repeats], key).error for repeats in latest.values() if is_sound(repeats, key)]
    covers = distinct(error.covers for error in errors if error.parts)
    if errors and not covers:
        doubts.append(f"{name_of(key)} has no error bar here. Measuring with repeats gives one.")
    elif covers and (changes or any(error.lacks_classes or not error.has_examples for error in errors)):
        seeds = " Another training seed may differ by more." if changes else ""
        doubts.append(f"The error bars cover {'; or '.join(covers)}.{seeds}")
    return Findings(results, doubts)


def findings_of_comparisons(comparisons: Sequence[Comparison]) -> Findings:
    findings = Findings()
    for comparison in comparisons:
        name, (reference, other) = name_of(comparison.key), comparison.names
        findings.results.append(" ".join(describe_differences(comparison, f"{name} in {other}", f"in {reference}")))
        for flag in distinct(flag for one in comparison.values() for flag in one.flags):
            layers = [layer for layer, one in comparison.items() if flag in one.flags]
            findings.doubts.append(f"{reference} and {other} do not compare in {named_layers(layers)}: {flag}.")
        for mark in distinct(mark for one in comparison.values() for mark in one.marks):
            layers = [layer for layer, one in comparison.items() if mark in one.marks]
            findings.doubts.append(f"{name} of {named_layers(layers)}: {mark}.")
        partial = [one.covers for one in comparison.values() if is_partial(one)]
        findings.doubts += [f"The error bars cover {covers}." for covers in partial]
        findings.doubts += comparison.notes
    findings.doubts = distinct(findings.doubts)
    return findings


def sample_facts(report: Records, split: str | None) -> list[str]:
    """What was measured, in a few phrases."""
    time, latest = at_epoch(report, None, split)
    sizes = next((one.sizes for repeats in latest.values() for one in repeats if "n_points" in one.sizes), {})
    data = report.settings.get("data")
    facts = [str(data.get("summary", "")) if isinstance(data, Mapping) else "", time]
    if sizes:
        facts.append(f"a sample of {sizes['n_points']:,} points")
    if "largest_class" in sizes:
        available = sizes.get("n_available_classes", 0)
        among = f" (of {available:,})" if available > sizes["n_classes"] else ""
        facts.append(
            f"{sizes['n_classes']} classes{among} of {span([sizes['smallest_class'], sizes['largest_class']])}"
        )
    n_repeats = max(map(len, latest.values()))
    if n_repeats > 1:
        facts.append(f"means of {n_repeats} repeats")
    return list(filter(None, facts))


def _over_time(changes: list[Change], key: str, n_layers: int) -> list[str]:
    sentences, name = [], name_of(key)
    for verb, sign in {"rose": 1, "fell": -1}.items():
        moved = [change for change in changes if change.is_real and sign * change.test.difference > 0]
        if moved:
            most = max(moved, key=lambda change: relative(change.test))
            where = "" if len(moved) == 1 else f"{some_of([one.layer for one in moved], n_layers)}, most in "
            period = most.name.removeprefix(f"{most.layer}, ").replace("→", "to")
            figures = f"{cell(most.test.a)} to {cell(most.test.b)} from {period}, {signed(most.test)}"
            sentences.append(f"{name} {verb} in {where}{named_layer(most.layer)} ({figures}).{_drivers(moved)}")

    steady = [one.layer for one in changes if not one.is_real and _is_settled(one.test)]
    if len(steady) == n_layers:
        sentences.append(f"{name} shows no clear change in any layer between the first and the last measurement.")
    elif steady:
        sentences.append(f"{name} shows no clear change in {named_layers(steady)}.")
    unsure = [change for change in changes if not _is_settled(change.test) and not change.test.flags]
    if unsure:
        unsure.sort(key=lambda change: -relative(change.test))
        readings = [f"{named_layer(one.layer)} ({cell(one.test.a)} first, {cell(one.test.b)} last)" for one in unsure]
        sentences.append(
            f"{name} has no error bar that covers the examples, so the report cannot tell change from noise in "
            f"{listed(readings, most=3)}."
        )
    return sentences


def _is_settled(test: Difference) -> bool:
    return test.significant is not None or (test.difference == 0 and not test.flags)


def _drivers(moved: list[Change]) -> str:
    drivers = distinct(change.driver for change in moved if change.driver)
    if len(drivers) == 1:
        return f" That came mostly through {drivers[0]}."
    ways = [
        f"{one} in {named_layers([change.layer for change in moved if change.driver == one], 3)}" for one in drivers
    ]
    return f" That came mostly through {'; '.join(ways)}." if ways else ""


def _past_the_peak(report: Records, split: str, key: str) -> list[str]:
    """A first and a last value hide a rise that turned, as it does when a network overfits."""
    better = measure_of(key).better
    if better is None:
        return []
    sign, histories, turned = 1 if better == "higher" else -1, sound_histories(report, split, key), []
    n_tests = sum(map(len, histories.values()))  # the best time was picked from all of them
    for layer, history in histories.items():
        best = max(range(len(history)), key=lambda index: sign * mean_of(history[index][1], key))
        if 0 < best < len(history) - 1:
            time, repeats = history[best]
            if change_of(layer, "", repeats, history[-1][1], key, n_tests).is_real:
                turned.append(f"{named_layer(layer)} ({time})")
    return [f"It was better earlier than at the end in {listed(turned, most=3)}."] if turned else []


def _across_layers(latest: Layers, key: str, time: str) -> list[str]:
    sound = {layer: estimate([repeats], key) for layer, repeats in latest.items() if is_sound(repeats, key)}
    if not sound:
        return []
    low, high = (pick(sound, key=lambda layer: sound[layer].value) for pick in (min, max))
    lowest, highest = (with_error(sound[layer].value, sound[layer].error.size) for layer in (low, high))
    subject = f"{name_of(key)} at {'the start' if time == 'start' else time}" if time else name_of(key)
    if len(sound) == 1:
        sentence = f"{subject} is {highest} in {named_layer(high)}."
    elif change_of(high, "", latest[low], latest[high], key, math.comb(len(sound), 2)).is_real:
        sentence = (
            f"{subject} is highest in {named_layer(high)} ({highest}) and lowest in {named_layer(low)} ({lowest})."
        )
    else:
        sentence = f"{subject} reads between {lowest} and {highest} across the layers."
    floors = [mean_of(latest[layer], key + SHUFFLED) for layer in sound if is_sound(latest[layer], key + SHUFFLED)]
    if floors:
        sentence += f" Shuffled labels give {' to '.join(distinct([cell(min(floors)), cell(max(floors))]))}."
    return [sentence]


def _within_a_trial(latest: Layers, key: str) -> list[str]:
    """From the lowest time step to the highest, in the layer where that is furthest."""
    changes = []
    for layer, repeats in latest.items():
        split = [split_by_step(one) for one in repeats]
        at = {step: [one[step] for one in split if step in one] for step in split[0]}
        means = {step: mean_of(at[step], key) for step in at if is_sound(at[step], key)}
        if len(means) > 1:
            first, last = sorted(pick(means, key=means.__getitem__) for pick in (min, max))
            n_tests = math.comb(len(means), 2) * len(latest)
            changes.append(change_of(layer, f"time step {first:g} to {last:g}", at[first], at[last], key, n_tests))
    real = [change for change in changes if change.is_real]
    if real:
        most = max(real, key=lambda change: relative(change.test))
        verb = "rises" if most.test.difference > 0 else "falls"
        through = f", mostly through {most.driver}" if most.driver else ""
        figures = f"{cell(most.test.a)} to {cell(most.test.b)}, {signed(most.test)}"
        return [f"Within a trial, it {verb} in {named_layer(most.layer)} from {most.name} ({figures}){through}."]
    is_tested = any(change.test.significant is False for change in changes)
    return ["Within a trial, no two time steps clearly differ."] if is_tested else []


def _against_training_data(report: Records, split: str, key: str) -> list[str]:
    if split == "train" or "train" not in report.splits:
        return []
    if not set(at_epoch(report, None, split)[1]) & set(at_epoch(report, None, "train")[1]):
        return []
    comparison = comparison_of(report, report, key, ALPHA, split=(split, "train"))
    return [" ".join(describe_differences(comparison, f"{name_of(key)} on train", f"on {split}"))]


def _yardstick(latest: Layers) -> list[str]:
    known = {layer: estimate([repeats], YARDSTICK) for layer, repeats in latest.items() if is_sound(repeats, YARDSTICK)}
    ends = distinct([*known][:1] + [*known][-1:])
    readings = [f"{with_error(known[layer].value, known[layer].error.size)} in {named_layer(layer)}" for layer in ends]
    return [f"A linear readout's held-out accuracy is {listed(readings)}."] if readings else []


def _own_metrics(report: Records, split: str) -> list[str]:
    *_, (epoch, step) = by_time(report, split)
    entries = [entry for entry in report.metrics if entry["epoch"] == epoch and entry["step"] in (step, None)]
    values = {name: value for entry in entries for name, value in entry["values"].items()}
    readings = [f"{name} = {cell(value)}" for name, value in values.items()]
    return [f"The run itself logged {listed(readings)}."] if readings else []


def _unsound(latest: Layers, key: str) -> list[str]:
    sentences = []
    inseparable = [layer for layer, repeats in latest.items() if any(one.inseparable for one in repeats)]
    if inseparable:
        sentences.append(
            f"Not linearly separable: {named_layers(inseparable)}. Capacity and geometry mean nothing there, "
            "however good they look, and no sentence on them uses these layers."
        )
    floorless = [
        layer
        for layer, repeats in latest.items()
        if layer not in inseparable and any(one.misleads(key + SHUFFLED) for one in repeats)
    ]
    if floorless:
        sentences.append(
            f"No shuffled floor in {named_layers(floorless)}: shuffled labels are not linearly separable there."
        )
    missing = [layer for layer, repeats in latest.items() if math.isnan(mean_of(repeats, key))]
    if missing:
        sentences.append(f"{name_of(key)} has no value in {named_layers(missing)}. The notes say why.")
    return sentences


def _marked(latest: Layers) -> list[str]:
    found: dict[str, list[tuple[str, str]]] = {}
    for layer, repeats in latest.items():
        for analysis, marks in (item for one in repeats for item in one.marks.items()):
            for mark in marks:
                found.setdefault(mark, []).append((title_of(analysis), layer))
    sentences = []
    for mark, places in found.items():
        analyses, layers = (distinct(names) for names in zip(*places, strict=True))
        sentences.append(f"Marked “{mark}”: {listed(analyses)}, in {some_of(layers, len(latest))}.")
    return sentences


def _near_the_floor(latest: Layers, key: str) -> list[str]:
    near = []
    for layer, repeats in latest.items():
        if is_sound(repeats, key) and is_sound(repeats, key + SHUFFLED):
            value, floor = estimate([repeats], key), estimate([repeats], key + SHUFFLED)
            if abs(value.value - floor.value) <= 2 * math.hypot(value.error.size, floor.error.size):
                near.append(layer)
    return [f"{name_of(key)} is within noise of its value for shuffled labels in {named_layers(near)}."] if near else []


def _notes(latest: Layers) -> list[str]:
    return [note for repeats in latest.values() for one in repeats for note in one.notes]
