"""`report.html`: one file with no script and no network. The findings come first, and the rest is folded away."""

import json
from collections.abc import Mapping

from torchmanifold import results
from torchmanifold._locations import Location
from torchmanifold.analyses import Glossary
from torchmanifold.plots import _html
from torchmanifold.plots._gallery import OVERVIEW, pictures
from torchmanifold.plots._rendering import Picture
from torchmanifold.results import Findings, Groups, Records, Runs, by_analysis, distinct, main_keys, table_of

_EMPTY = "<p>Nothing has been measured.</p>"


def write_page(folder: Location, reports: Mapping[str, Runs], drawn: Mapping[str, list[Picture]] | None = None) -> None:
    """Write the `page_of` some reports as `report.html`."""
    results.write_file(folder, results.PAGE, page_of(reports, drawn))


def page_of(reports: Mapping[str, Runs], drawn: Mapping[str, list[Picture]] | None = None) -> str:
    """The HTML for one report, or for a comparison of several.

    `reports` maps a name to one report, or to several of different training seeds. A lone report's name is empty.
    `drawn` holds what `pictures` already gave for some splits of the one report, so that they are not drawn again.
    """
    groups = {name: results.as_runs(runs) for name, runs in reports.items()}
    run, *others = results.runs_of(groups)
    body = _comparison(groups) if others else _report(run, drawn or {})
    settings = [_settings(name if len(groups) > 1 else "", group[0]) for name, group in groups.items()]
    return _html.document(body + _html.folded("Settings and versions", "".join(settings)))


def notebook_view(report: Records) -> str:
    """The HTML that a notebook shows for a report: the page's first screen and its tables, without other pictures."""
    if not report.measurements:
        return _EMPTY
    overview = pictures({"": report}, None, only_overview=True)
    return _html.fragment(_page_of_split(report, report.splits[0], overview))


def _report(report: Records, drawn: Mapping[str, list[Picture]]) -> str:
    """The page of one report. Every split but the first is folded away."""
    pages = {one: _page_of_split(report, one, drawn.get(one) or pictures({"": report}, one)) for one in report.splits}
    first, *others = list(pages.items()) or [("", _EMPTY)]
    return first[1] + "".join(_html.folded(f"Data: {split}", page) for split, page in others)


def _page_of_split(report: Records, split: str, drawn: list[Picture]) -> str:
    """The first screen for one split of a report, and then its folded sections."""
    facts = [f"data: {split}"] if len(report.splits) > 1 else []
    causes = _html.figures(drawn, "drivers") + _html.bullets(results.capacity_changes(report, split))
    parts = [
        _html.quiet(" · ".join(facts + results.sample_facts(report, split))),
        _first_screen(results.findings_of(report, split), drawn),
        _html.folded("What drove capacity", causes),
    ]
    glossary, has_overview = results.glossary_of(report), any(picture.section == OVERVIEW for picture in drawn)
    for analysis, keys in by_analysis(main_keys(report, split)).items():
        table = results.latest_table(report, keys, split).html()
        content = table + _meanings(keys, glossary) + _html.figures(drawn, analysis)
        content += _classes(report, split) if analysis == "glue" else ""
        parts.append(_html.folded(glossary.title(analysis), content, is_open=not has_overview))
    parts.append(_html.folded("More of the run's own metrics", _html.figures(drawn, "metrics")))
    parts.append(_html.folded("Notes", _notes(report, split)))
    parts.append(_html.folded("Widths of the layers", _widths(report, split)))
    return "".join(parts)


def _comparison(groups: Groups) -> str:
    """The page that compares each group with the first. Of each analysis that all share, it tests one measure."""
    drawn, runs = pictures(groups, None), results.runs_of(groups)
    tested = results.headlines(results.compared_keys(groups))
    leading = results.against_the_first(groups, tested[0]) if tested else []
    parts = [_html.quiet(_describe(name, groups)) for name in groups]
    parts.append(_first_screen(results.findings_of_groups(groups, leading), drawn))
    parts.append(_html.folded("The differences", "".join(table_of(one).html() for one in leading), is_open=True))

    glossary = results.glossary_of(*runs)
    for analysis, keys in by_analysis([key for run in runs for key in main_keys(run, None)]).items():
        content = _html.figures(drawn, analysis) + _meanings(keys, glossary) + _group_tables(groups, keys, tested[1:])
        parts.append(_html.folded(glossary.title(analysis), content))
    notes = {name: "".join(distinct(_notes(run, None) for run in group)) for name, group in groups.items()}
    parts.append(_html.folded("Notes", "".join(_html.heading(name) + notes[name] for name in notes if notes[name])))
    return "".join(parts)


def _group_tables(groups: Groups, keys: list[str], tested: list[str]) -> str:
    """The differences in those of `keys` that are `tested`, and then each group's latest values."""
    tables = [table_of(one).html() for key in keys if key in tested for one in results.against_the_first(groups, key)]
    for name, runs in groups.items():
        held = [key for key in keys if all(key in run.keys for run in runs)]
        if held:
            tables.append(_html.heading(name) + results.latest_table(runs, held, None).html())
    return "".join(tables)


def _describe(name: str, groups: Groups) -> str:
    """One line on what the group `name` measured."""
    seeds = [f"{len(groups[name])} training seeds"] if len(groups[name]) > 1 else []
    return f"{name}: {' · '.join(seeds + results.sample_facts(groups[name][0], None))}"


def _first_screen(findings: Findings, drawn: list[Picture]) -> str:
    text = _html.heading("What happened") + _html.bullets(findings.results) if findings.results else ""
    if findings.warnings:
        text += f'<div class="doubts">{_html.heading("What not to trust")}{_html.bullets(findings.warnings)}</div>'
    return f'<div class="first"><div>{text}</div>{_html.figures(drawn, OVERVIEW)}</div>'


def _meanings(keys: list[str], glossary: Glossary) -> str:
    """A line on how to read each key."""
    lines = (f"{results.words_of(key).capitalize()}: {glossary.measure(key).sentence}" for key in keys)
    return "".join(map(_html.quiet, lines))


def _classes(report: Records, split: str) -> str:
    """The classes by number and name. Pictures show the number of a name in a script that they cannot draw."""
    lists = distinct(tuple(one.details.get("glue/classes", ())) for one in results.latest_of(report, split).values())
    lines = (", ".join(f"#{place} {name}" for place, name in enumerate(names, 1)) for names in lists if names)
    return "".join(_html.quiet(f"Classes: {line}") for line in lines)


def _notes(report: Records, split: str | None) -> str:
    """The notes of the latest measurements, each once, after the layers that it concerns."""
    latest = results.at_epoch(report, None, split)[1]
    layers_of = results.grouped((note, layer) for layer in latest for one in latest[layer] for note in one.notes)
    return _html.bullets(f"{results.listed(layers, most=30)}: {note}" for note, layers in layers_of.items())


def _widths(report: Records, split: str) -> str:
    table = results.FootnotedTable([["layer", "features", "analysed, after any subset and projection"]])
    for layer, one in results.latest_of(report, split).items():
        table.rows.append([layer, *(f"{one.sizes.get(name, 0):,}" for name in ("n_features", "n_analyzed_features"))])
    return table.html()


def _settings(name: str, report: Records) -> str:
    text = json.dumps({"settings": report.settings, "versions": report.versions}, indent=1, ensure_ascii=False)
    return (_html.heading(name) if name else "") + _html.verbatim(text)
