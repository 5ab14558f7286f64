"""From the passes of all processes to one outcome for each layer and repeat."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchmanifold._errors import in_users_words
from torchmanifold.analyses import Outcome, evaluate, failed
from torchmanifold.capture import TargetKind
from torchmanifold.results import SHARED_EXAMPLES, Measurement, share_most_examples
from torchmanifold.sampling import ClassCounts, Gather, LayerSamples
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._pass import Diagnostics, LoaderPass

Progress = Callable[[list[Any]], Iterable[Any]]


def conclude(
    one_pass: LoaderPass, attached: AttachedModel, gather: Gather, progress: Progress, refuse: bool
) -> tuple[dict[tuple[str, int], Outcome], TargetKind | None]:
    """Merge the processes' samples, deal them out to be analysed, and share the outcomes by layer and seed."""
    names = _common_layers(one_pass, attached, gather)
    kind, remarks = _decide_kind(one_pass, gather)
    everyones_remarks = gather({name: [remarks, one_pass.remarks, one_pass.layer_remarks[name]] for name in names})
    rank = torch.distributed.get_rank() if len(everyones_remarks) > 1 else 0

    tasks = [(name, seed) for name in names for seed in one_pass.collection.seeds]
    own: dict[tuple[str, int], LayerSamples] = {}
    for place, (name, seed) in enumerate(tasks):
        merged = one_pass.collection.take(name, kind or TargetKind.NONE, seed).merged(gather)
        if place % len(everyones_remarks) == rank:
            own[name, seed] = merged

    index = one_pass.collection.index(kind or TargetKind.NONE, one_pass.collection.seeds[0])
    n_examples = index.merged(gather).class_counts.total
    outcomes = {}
    for name, seed in progress(list(own)):
        layer_remarks = [one for of_a_process in everyones_remarks for one in of_a_process[name]]
        outcomes[name, seed] = _analyse(own.pop((name, seed)), layer_remarks, attached, n_examples, refuse)
    shared = {task: outcome for part in gather(outcomes) for task, outcome in part.items()}

    for name in names:
        repeats = [shared[name, seed] for seed in one_pass.collection.seeds]
        if share_most_examples([Measurement(name, "", None, None, 0, **vars(one)) for one in repeats]):
            for one in repeats:
                one.notes.append(in_users_words(SHARED_EXAMPLES))

    if rank == 0 and not names:
        attached.warn(f"Nothing was measured. {one_pass.remarks.problem or 'The loader gave no batch.'}")
    if rank == 0:
        quiet = [mark for request in attached.options.plan.requests for mark in request.analysis.quiet_marks]
        for note in dict.fromkeys(note for task in tasks for note in shared[task].notes):
            if any(mark in note for mark in quiet):
                continue
            attached.warn(note, list(dict.fromkeys(name for name, seed in tasks if note in shared[name, seed].notes)))
    return {task: shared[task] for task in tasks}, kind


def _common_layers(one_pass: LoaderPass, attached: AttachedModel, gather: Gather) -> list[str]:
    """A layer that one process left out would have only part of the data."""
    choice = attached.choice
    is_known = choice.is_settled or (one_pass.remarks.problem and not choice.is_automatic)
    lists = [names for names in gather([layer.name for layer in choice.layers] if is_known else []) if names]
    return [name for name in lists[0] if all(name in names for names in lists)] if lists else []


def _decide_kind(one_pass: LoaderPass, gather: Gather) -> tuple[TargetKind | None, Diagnostics]:
    """The first reading of the targets that all batches of all processes allow."""
    allowed = [kinds for kinds in gather(one_pass.kinds) if kinds is not None]
    common = [kind for kind in TargetKind if allowed and all(kind in kinds for kinds in allowed)]
    if allowed and not common:
        return None, Diagnostics("Processes disagree on whether their batches hold labels or latents.")
    if common[:2] == [TargetKind.CLASSES, TargetKind.LATENTS]:
        class_counts = ClassCounts()
        for part in gather(one_pass.collection.index(TargetKind.CLASSES, one_pass.collection.seeds[0]).class_counts):
            class_counts.absorb(part)
        if class_counts.is_of_measurements:
            return TargetKind.LATENTS, Diagnostics()
    return common[0] if common else None, Diagnostics()


def _analyse(
    samples: LayerSamples, remarks: list[Diagnostics], attached: AttachedModel, n_examples: int, refuse: bool
) -> Outcome:
    plan = attached.options.plan
    problem = next((one.problem for one in remarks if one.problem), None)
    outcome = failed(plan, problem) if problem else evaluate(samples, plan, attached.device, refuse)

    notes = {message: mark for one in remarks for message, mark in one.notes.items()}
    sizes = outcome.sizes
    if "n_examples" in sizes:
        sizes["n_available_examples"] = max(n_examples, sizes["n_examples"])
    outcome.notes = [*map(in_users_words, notes), *outcome.notes]
    marks = [mark for mark in notes.values() if mark]
    for name in plan.settings() if marks else ():
        outcome.marks[name] = [*marks, *outcome.marks.get(name, ())]
    return outcome
