"""`report.html`: one file with no script and no network. Its first screen answers, and the rest is folded away."""

import json
from collections.abc import Iterable, Mapping

from torchmanifold._locations import Location
from torchmanifold.analyses import measure_of
from torchmanifold.plots import _html
from torchmanifold.plots._gallery import OVERVIEW, pictures
from torchmanifold.plots._rendering import Picture
from torchmanifold.results import (
    Findings,
    FootnotedTable,
    Records,
    Runs,
    across_layers,
    across_time,
    against_the_first,
    analysis_of,
    as_runs,
    at_epoch,
    compared_keys,
    distinct,
    findings_of,
    findings_of_comparisons,
    headlines,
    latest_of,
    latest_table,
    listed,
    main_keys,
    sample_facts,
    table_of,
    title_of,
    words_of,
)

_EMPTY = "<p>Nothing has been measured.</p>"


def write_page(folder: Location, reports: Mapping[str, Runs], drawn: Mapping[str, list[Picture]] | None = None) -> None:
    """The page of one report, or a comparison of several. `drawn` holds what `pictures` gave for some splits."""
    groups = {name: as_runs(runs) for name, runs in reports.items()}
    runs = [run for group in groups.values() for run in group]
    body = _report(runs[0], drawn or {}) if len(runs) == 1 else _comparison(groups)
    settings = [_settings(name if len(groups) > 1 else "", group[0]) for name, group in groups.items()]
    (folder / "report.html").write(_html.document(body + _html.folded("Settings and versions", "".join(settings))))


def notebook_view(report: Records) -> str:
    """The page's first screen, and its tables."""
    if not report.measurements:
        return _EMPTY
    split = report.splits[0]
    drawn = pictures({"": report}, split, only_overview=True)
    return _html.fragment(_split(report, split, drawn))


def _report(report: Records, drawn: Mapping[str, list[Picture]]) -> str:
    pages = {split: _split(report, split, drawn.get(split) or pictures({"": report}, split)) for split in report.splits}
    first, *others = list(pages.items()) or [("", _EMPTY)]
    return first[1] + "".join(_html.folded(f"Data: {split}", page) for split, page in others)


def _split(report: Records, split: str, drawn: list[Picture]) -> str:
    facts = [f"data: {split}"] if len(report.splits) > 1 else []
    parts = [
        _html.quiet(" · ".join(facts + sample_facts(report, split))),
        _first_screen(findings_of(report, split), drawn),
    ]
    changes = [*across_time(report, split), *across_layers(report, split)]
    sentences = _html.bullets(change.sentence() for change in changes if change.is_real and change.parts)
    parts.append(_html.folded("What drove capacity", _figures(drawn, "drivers") + sentences))

    keys = main_keys(report, split)
    has_overview = any(picture.section == OVERVIEW for picture in drawn)
    for analysis in distinct(map(analysis_of, keys)):
        own = [key for key in keys if analysis_of(key) == analysis]
        content = latest_table(report, own, split).html() + _meanings(own) + _figures(drawn, analysis)
        parts.append(_html.folded(title_of(analysis), content, is_open=not has_overview))
    parts.append(_html.folded("More of the run's own metrics", _figures(drawn, "metrics")))
    parts.append(_html.folded("Notes", _notes(report, split)))
    parts.append(_html.folded("Widths of the layers", _widths(report, split)))
    return "".join(parts)


def _comparison(groups: dict[str, list[Records]]) -> str:
    drawn, shared = pictures(groups, None), compared_keys(groups)
    comparisons = {key: against_the_first(groups, key) for key in headlines(shared)}
    leading = comparisons[shared[0]] if shared else []
    findings = findings_of_comparisons(leading)
    if len(groups) == 1:
        findings.results.append("These are the means of several training seeds. Give a second folder to compare.")
    elif len(leading) < len(groups) - 1:
        findings.results.append(
            f"Runs that share no layer name or no measure with {next(iter(groups))} are not tested."
        )
    parts = [_html.quiet(_describe(name, runs)) for name, runs in groups.items()]
    parts.append(_first_screen(findings, drawn))
    parts.append(_html.folded("The differences", "".join(table_of(one).html() for one in leading), is_open=True))

    keys = distinct(key for runs in groups.values() for run in runs for key in main_keys(run, None))
    for analysis in distinct(map(analysis_of, keys)):
        own = [key for key in keys if analysis_of(key) == analysis]
        tested = [one for key in own if key not in shared[:1] for one in comparisons.get(key, [])]
        content = _figures(drawn, analysis) + _meanings(own) + "".join(table_of(one).html() for one in tested)
        for name, runs in groups.items():
            held = [key for key in own if all(key in run.keys for run in runs)]
            if held:
                content += _html.heading(name) + latest_table(runs, held, None).html()
        parts.append(_html.folded(title_of(analysis), content))
    notes = {name: "".join(distinct(_notes(run, None) for run in runs)) for name, runs in groups.items()}
    parts.append(_html.folded("Notes", "".join(_html.heading(name) + notes[name] for name in notes if notes[name])))
    return "".join(parts)


def _describe(name: str, runs: list[Records]) -> str:
    seeds = [f"{len(runs)} training seeds"] if len(runs) > 1 else []
    return f"{name}: {' · '.join(seeds + sample_facts(runs[0], None))}"


def _first_screen(findings: Findings, drawn: list[Picture]) -> str:
    text = _html.heading("What happened") + _html.bullets(findings.results) if findings.results else ""
    if findings.doubts:
        text += f'<div class="doubts">{_html.heading("What not to trust")}{_html.bullets(findings.doubts)}</div>'
    return f'<div class="first"><div>{text}</div>{_figures(drawn, OVERVIEW)}</div>'


def _figures(drawn: Iterable[Picture], section: str) -> str:
    return _html.figures(picture for picture in drawn if picture.section == section)


def _meanings(keys: list[str]) -> str:
    return "".join(_html.quiet(f"{words_of(key).capitalize()}: {measure_of(key).sentence}") for key in keys)


def _notes(report: Records, split: str | None) -> str:
    layers_of: dict[str, list[str]] = {}
    for layer, repeats in at_epoch(report, None, split)[1].items():
        for note in distinct(note for one in repeats for note in one.notes):
            layers_of.setdefault(note, []).append(layer)
    return _html.bullets(f"{listed(layers, most=30)}: {note}" for note, layers in layers_of.items())


def _widths(report: Records, split: str) -> str:
    table = FootnotedTable([["layer", "features", "analysed, after projection"]])
    for layer, one in latest_of(report, split).items():
        table.rows.append([layer, *(f"{one.sizes.get(name, 0):,}" for name in ("n_features", "n_analyzed_features"))])
    return table.html()


def _settings(name: str, report: Records) -> str:
    text = json.dumps({"settings": report.settings, "versions": report.versions}, indent=1, ensure_ascii=False)
    return (_html.heading(name) if name else "") + _html.verbatim(text)
