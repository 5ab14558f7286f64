"""The tables of a report: a summary for the terminal, one key over time, and several keys at the latest time."""

from torchmanifold.analyses import SHUFFLED, Glossary
from torchmanifold.results.records._keys import by_analysis, headlines, optimum_of
from torchmanifold.results.records._lists import distinct, grouped
from torchmanifold.results.records._lookup import Layers, at_epoch, by_time, main_keys
from torchmanifold.results.records._measurement import has_key
from torchmanifold.results.records._records import Records, Runs, as_runs, glossary_of
from torchmanifold.results.statistics._changes import Change, across_time
from torchmanifold.results.statistics._estimates import (
    Estimate,
    Grid,
    estimate,
    grid_of,
    latest_estimates,
    step_grid_of,
)
from torchmanifold.results.text._cells import FootnotedTable, error_text, listed
from torchmanifold.results.text._phrases import direction_of, is_open, period, signed, verdict, why_open, words_of

_MOST_TIMES, _MOST_STEPS = 4, 12
"""The most times of training and the most time steps that a summary shows, so that it fits a terminal."""


def summary(report: Records) -> str:
    """Tables for a terminal. They show each analysis's first measure over time or, for one time, the main measures."""
    if not report.measurements:
        return "Nothing has been measured."
    keys = main_keys(report, None) or glossary_of(report).main_keys(report.keys) or report.keys
    if len(by_time(report, None)) > 1:
        tables = [_progress(report, key) for key in headlines(keys)]
    elif len(report.layers) == 1:
        tables = [_one_layer(report, keys)]
    else:
        shown = [key for key in keys if key in (*headlines(keys), "glue/dimension", "glue/radius")]
        tables = [latest_table(report, shown, None)]
    latest = at_epoch(report, None, None)[1]
    if keys and any(keys[0] in one.by_step for repeats in latest.values() for one in repeats):
        tables.append(_within_a_trial(latest, keys[0]))
    return "\n\n".join(table.text() for table in tables)


def history_table(report: Records, key: str, split: str | None) -> FootnotedTable:
    """One key, with a row for each layer, a column for each time, and one for its latest value with shuffled labels."""
    grid = grid_of(report, key, split)
    table = FootnotedTable([[key, *(time or "value" for time in grid.times)]])
    table.rows += [[layer, *(table.show(one, key) for one in grid.column(layer))] for layer in grid.layers]
    if key + SHUFFLED in report.keys:
        _add_control(table, report, key, split)
    table.notes += _directions([key], glossary_of(report))
    return table


def latest_table(reports: Runs, keys: list[str], split: str | None) -> FootnotedTable:
    """The latest values, with a row for each layer and a column for each key.

    Each analysis's first key also gets a column for shuffled labels. A table of one analysis adds its optimal values.
    """
    runs = as_runs(reports)
    is_one_analysis = len(by_analysis(keys)) == 1 < len(keys)
    layers = distinct(layer for run in runs for layer in at_epoch(run, None, split)[1])
    table, known = FootnotedTable([[layer] for layer in ("layer", *layers)]), runs[0].keys
    for key in keys:
        name = words_of(key) if is_one_analysis else key
        shown = {key: name}
        if key in headlines(keys) and has_key(runs[0].measurements, key + SHUFFLED):
            shown[key + SHUFFLED] = "shuffled"
        if optimum_of(key) in known and is_one_analysis:
            shown[optimum_of(key)] = "optimal"
        for column_key, header in shown.items():
            column = latest_estimates(runs, column_key, split).values()
            _add_column(table, header, [table.show(one, name, error=header != "optimal") for one in column])
    table.notes += _directions(keys, glossary_of(*runs), is_one_analysis)
    return table


def _one_layer(report: Records, keys: list[str]) -> FootnotedTable:
    """The table of a report with one layer and one time, which has a row for each key."""
    ((layer, repeats),) = at_epoch(report, None, None)[1].items()
    controlled, glossary = [key for key in keys if has_key(repeats, key + SHUFFLED)], glossary_of(report)
    table = FootnotedTable([["", layer, "shuffled" if controlled else "", ""]])
    for key in keys:
        control = table.show(estimate([repeats], key + SHUFFLED), key) if key in controlled else ""
        table.rows.append([key, table.show(estimate([repeats], key), key), control, direction_of(key, glossary)])
    return table


def _progress(report: Records, key: str) -> FootnotedTable:
    """One key at a few times, then its last error, its value for shuffled labels, and its change from first to last."""
    grid = grid_of(report, key, None)
    shown = _evenly(len(grid.times), _MOST_TIMES)
    table = FootnotedTable([[key, *(grid.times[index] or "value" for index in shown)]])
    for layer in grid.layers:
        column = grid.column(layer)
        table.rows.append([layer, *(table.show(column[index], key, error=False) for index in shown)])

    errors = [one.error for one in grid.cells[-1]]
    if any(error.is_known for error in errors):
        _add_column(table, "±", [error_text(error.size) for error in errors])
    for one in grid.cells[-1]:
        table.explain_error(one, key)
    if has_key(report.measurements, key + SHUFFLED):
        _add_control(table, report, key, None, error=False)
    _add_changes(table, across_time(report, None, key), grid)
    table.notes += _directions([key], glossary_of(report))
    return table


def _add_changes(table: FootnotedTable, all_changes: list[Change], grid: Grid) -> None:
    """Add a column with each layer's change and its verdict, and footnotes on the times that it is between."""
    changes = [change for change in all_changes if change.coverage]
    if changes:
        texts = {change.layer: f"{signed(change.test)}, {verdict(change.test)}" for change in changes}
        _add_column(table, "change", [texts.get(layer, "") for layer in grid.layers])
    periods = grouped((period(change.ends), change.layer) for change in changes)
    table.notes += [f"change {one}{f' in {listed(periods[one])}' if len(periods) > 1 else ''}" for one in periods]
    if any(is_open(change.test) for change in changes):
        table.notes.append(why_open(all(one.is_repeated for one in grid.cells[-1])))


def _within_a_trial(latest: Layers, key: str) -> FootnotedTable:
    grid = step_grid_of([latest], key)
    table = FootnotedTable([[key, *grid.layers]])
    for index in _evenly(len(grid.times), _MOST_STEPS):
        table.rows.append([grid.times[index], *(table.show(one, key) for one in grid.cells[index])])
    return table


def _evenly(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, evenly spaced from the first to the last."""
    return distinct(round((count - 1) * index / (most - 1)) for index in range(most))


def _add_control(table: FootnotedTable, report: Records, key: str, split: str | None, error: bool = True) -> None:
    """Add a column with each layer's latest value for shuffled labels."""
    latest = latest_estimates([report], key + SHUFFLED, split)
    controls = [latest.get(row[0], Estimate()) for row in table.rows[1:]]
    _add_column(table, "shuffled", [table.show(one, "shuffled", error) for one in controls])


def _add_column(table: FootnotedTable, header: str, cells: list[str]) -> None:
    for row, text in zip(table.rows, [header, *cells], strict=True):
        row.append(text)


def _directions(keys: list[str], glossary: Glossary, is_short: bool = False) -> list[str]:
    """Footnotes on which way is better for each key. With `is_short`, keys are named without their analysis."""
    names = grouped((direction_of(key, glossary), words_of(key) if is_short else key) for key in keys)
    return [way if len(keys) == 1 else f"{way} for {listed(names[way], most=12)}" for way in names if way]
