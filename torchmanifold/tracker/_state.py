"""What checkpoints hold of a run: its report and, in version 2, the samples that were still being analysed."""

from collections.abc import Mapping
from typing import Any

from torchmanifold.report import Report
from torchmanifold.results import read_json
from torchmanifold.sampling import SampleOptions
from torchmanifold.tracker._background import Job
from torchmanifold.tracker._merging import SampledPass

_VERSIONS = (1, 2)


def state_of(report: str, jobs: list[Job]) -> dict[str, Any]:
    """The state for the JSON of a `report`. Without samples it has version 1."""
    if not jobs:
        return {"version": 1, "report": report}
    stored = [{"passes": [one.stored() for one in job.passes], "tag": job.tag} for job in jobs]
    return {"version": 2, "report": report, "jobs": stored}


def read_state(state: Mapping[str, Any], options: SampleOptions) -> tuple[Report, list[Job]]:
    """The report and the samples in what `state_of` returned."""
    version = state.get("version")
    if version not in _VERSIONS:
        advice = "Upgrade torchmanifold." if isinstance(version, int) else "Pass what `state_dict` returned."
        raise ValueError(
            f"The state has version {version!r}, and this torchmanifold reads up to version {_VERSIONS[-1]}. {advice}"
        )
    report = Report()
    read_json(report, state["report"], "The stored state")
    stored = state.get("jobs", ())
    return report, [Job([SampledPass.restored(one, options) for one in job["passes"]], job["tag"]) for job in stored]
