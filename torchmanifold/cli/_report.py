"""`torchmanifold report`: draw the page of a saved report again, or compare several reports on one page."""

from pathlib import Path

from jsonargparse import Namespace

from torchmanifold._locations import Location
from torchmanifold.cli._shared import output_folder
from torchmanifold.plots import write_page
from torchmanifold.report import Report
from torchmanifold.results import (
    COLUMNS,
    CSV,
    JSON,
    PAGE,
    against_the_first,
    compared_keys,
    place_of,
    summary,
    to_csv,
    write_file,
)


def run(flags: Namespace) -> None:
    groups = {name: _load(name) for name in flags.folders}
    reports = {source: report for group in groups.values() for source, report in group.items()}
    for source, report in reports.items():
        if not report.measurements:
            raise ValueError(f"The report in {source} holds no measurement.")
    if len(reports) == 1:
        ((source, report),) = reports.items()
        folder = _redraw(source, report, flags.out)
    else:
        folder = _compare(groups, reports, flags.out)
    print(f"\nWrote {place_of(Location.of(folder), PAGE)}")


def _load(name: str) -> dict[str, Report]:
    """Load a folder's report. If it has none, load those of its subfolders, as runs with different training seeds."""
    folder = Path(name).expanduser()
    has_its_own = place_of(Location.of(folder), JSON).exists()
    seeds = [] if has_its_own else sorted({path.parent for path in folder.glob("*/results.json")})
    return {str(seed): Report.load(seed) for seed in seeds} or {name: Report.load(name)}


def _redraw(name: str, report: Report, out: str | None) -> Path:
    """Write and print one report, and return its folder. In the report's own folder, only the page is written."""
    source = Path(name).expanduser()
    source = source.parent if source.is_file() else source
    if out is None and not source.is_dir():  # a URL
        out = "torchmanifold-results"
    folder = output_folder(out or str(source))
    if source.is_dir() and folder.samefile(source):
        write_page(Location.of(folder), {name: report})  # a run may still be writing the other files
    else:
        report.save(folder)
    print(summary(report))
    return folder


def _compare(groups: dict[str, dict[str, Report]], reports: dict[str, Report], out: str | None) -> Path:
    """Write one page and one table for all `reports`, and print how each of the `groups` differs from the first."""
    folder = output_folder(out or "torchmanifold-comparison")
    if place_of(Location.of(folder), JSON).exists():
        raise ValueError(f"{folder} holds a report of its own, whose table would be lost. Choose another --out.")
    rows = [{"run": source, **row} for source, report in reports.items() for row in report.rows()]
    write_file(Location.of(folder), CSV, to_csv(rows, ("run", *COLUMNS)))

    runs = {name: list(group.values()) for name, group in groups.items()}
    write_page(Location.of(folder), runs)
    for name, group in groups.items():
        if len(group) > 1:
            print(f"Read as training seeds of {name}: {', '.join(Path(source).name for source in group)}\n")
    for key in compared_keys(runs)[:1]:
        print("\n\n".join(map(str, against_the_first(runs, key))))
    return folder
