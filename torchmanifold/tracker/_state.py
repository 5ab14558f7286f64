"""The schema of what checkpoints hold of a run. Every name here is part of the stored format.

Version 1 has the report, as the text of `results.json`. Version 2 also has the jobs that were still being analysed. All
values have types that `torch.load(weights_only=True)` accepts. `LayerSamples.stored` has the schema of a sample.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchmanifold._errors import Note
from torchmanifold.report import Report
from torchmanifold.results import read_json
from torchmanifold.sampling import LayerSamples, SampleKey, SampleOptions
from torchmanifold.tracker.collect._merging import SampledPass
from torchmanifold.tracker.collect._sampler import Diagnostics
from torchmanifold.tracker.engine._job import Address, Job

_VERSIONS = (1, 2)
_OF_A_PASS = ("split", "epoch", "step", "n_examples", "conditions", "n_halves")
_OF_A_NOTE = ("mark", "is_about_labels", "is_routine")


def state_of(report: str, jobs: list[Job]) -> dict[str, Any]:
    """The state for the JSON of a `report`. Without jobs it has version 1.

    A job's "tag" is the Tracker's prefix, or else the step of Lightning's loggers.
    """
    stored = [{"passes": [_stored(job.sampled)], "tag": job.address.prefix or job.address.logger_step} for job in jobs]
    return {"version": 2, "report": report, "jobs": stored} if jobs else {"version": 1, "report": report}


def read_state(state: Mapping[str, Any], options: SampleOptions) -> tuple[Report, list[Job]]:
    """The report and the jobs in what `state_of` returned."""
    version, report, jobs = state.get("version"), Report(), []
    if version not in _VERSIONS:
        advice = "Upgrade torchmanifold." if isinstance(version, int) else "Pass what `state_dict` returned."
        raise ValueError(
            f"The state has version {version!r}, and this torchmanifold reads up to version {_VERSIONS[-1]}. {advice}"
        )
    read_json(report, state["report"], "The stored state")
    for job in state.get("jobs", ()):
        address = Address(prefix=job["tag"]) if isinstance(job["tag"], str) else Address(logger_step=job["tag"])
        jobs += [Job(_restored(stored, options), address) for stored in job["passes"]]
    return report, jobs


def _stored(sampled: SampledPass) -> dict[str, Any]:
    stored: dict[str, Any] = {name: getattr(sampled, name) for name in _OF_A_PASS} | {"diagnostics": {}}
    for layer, found in sampled.diagnostics.items():
        notes = [
            {"message": str(note), **{name: getattr(note, name) for name in _OF_A_NOTE}} for note in found.warnings
        ]
        stored["diagnostics"][layer] = found.failure and str(found.failure), notes
    stored["seeds"] = sorted({key.seed for key in sampled.keys})
    stored["samples"] = [(key.layer, key.seed, samples.stored()) for key, samples in sampled.samples.items()]
    return stored | {"memories": {(key.layer, key.seed): memory for key, memory in sampled.memories.items()}}


def _restored(stored: dict[str, Any], options: SampleOptions) -> SampledPass:
    diagnostics, samples, memories = {}, {}, {}
    for layer, (failure, notes) in stored["diagnostics"].items():
        diagnostics[layer] = Diagnostics(
            failure and Note.of(failure), [Note(note["message"], **note) for note in notes]
        )
    for layer, seed, sample in stored["samples"]:
        key = SampleKey(layer, seed, kind="")  # the kind of targets matters only while the sample is filled
        samples[key] = LayerSamples.restored(sample, replace(options, seed=seed))
        memories[key] = stored.get("memories", {}).get((layer, seed), {})
    plain: dict[str, Any] = {"conditions": {}, "n_halves": 0} | {
        name: stored[name] for name in _OF_A_PASS if name in stored
    }
    return SampledPass(**plain, keys=list(samples), samples=samples, diagnostics=diagnostics, memories=memories)
