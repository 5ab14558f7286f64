"""The tables of a report."""

from torchmanifold.analyses import main_measures
from torchmanifold.results._compare import verdict
from torchmanifold.results._keys import SHUFFLED, analysis_of, direction_of, headlines, optimum_of, words_of
from torchmanifold.results._records import Layers, Records, at_epoch, by_time, distinct, main_keys
from torchmanifold.results.statistics._changes import FACTORS, across_time
from torchmanifold.results.statistics._estimates import Runs, as_runs, estimate, grid_of, step_grid_of
from torchmanifold.results.text._cells import FootnotedTable, error_text, listed, with_error

_MOST_TIMES, _MOST_STEPS = 4, 12
"""In a summary, so that it fits a terminal."""


def summary(report: Records) -> str:
    """For a terminal: the first measure of each analysis over time, or else the main measures by layer."""
    if not report.measurements:
        return "Nothing has been measured."
    keys = main_keys(report, None) or list(main_measures(report.keys)) or report.keys
    if len(by_time(report, None)) > 1:
        tables = [_progress(report, key) for key in headlines(keys)]
    elif len(report.layers) == 1:
        tables = [_one_layer(report, keys)]
    else:
        geometry = [f"glue/{name}" for name in FACTORS[:2]]
        tables = [latest_table(report, [key for key in keys if key in (*headlines(keys), *geometry)], None)]
    latest = at_epoch(report, None, None)[1]
    if keys and any(keys[0] in one.by_step for repeats in latest.values() for one in repeats):
        tables.append(_within_a_trial(latest, keys[0]))
    return "\n\n".join(table.text() for table in tables)


def history_table(report: Records, key: str, split: str | None) -> FootnotedTable:
    """A row for each layer and a column for each time, and the latest control."""
    grid = grid_of(report, key, split)
    table = FootnotedTable([[key, *(time or "value" for time in grid.times)]])
    table.rows += [[layer, *(table.show(one, key) for one in grid.column(layer))] for layer in grid.layers]
    _add_control(table, report, key, split)
    table.notes += _directions([key])
    return table


def latest_table(reports: Runs, keys: list[str], split: str | None) -> FootnotedTable:
    """A row for each layer, and a column for each key and its control."""
    runs = as_runs(reports)
    latest = [at_epoch(run, None, split)[1] for run in runs]
    layers = distinct(layer for measured in latest for layer in measured)
    is_one_analysis = len({analysis_of(key) for key in keys}) == 1 < len(keys)
    table, columns, known = FootnotedTable(), [["layer", *layers]], runs[0].keys
    for key in keys:
        name = words_of(key) if is_one_analysis else key
        shown = {key: name}
        if key + SHUFFLED in known and key in headlines(keys):
            shown[key + SHUFFLED] = "shuffled"
        if optimum_of(key) in known and is_one_analysis:
            shown[optimum_of(key)] = "optimal"
        for column_key, header in shown.items():
            cells = (estimate([measured.get(layer, []) for measured in latest], column_key) for layer in layers)
            columns.append([header, *(table.show(one, name) for one in cells)])
    table.rows = [list(row) for row in zip(*columns, strict=True)]
    table.notes += _directions(keys, is_one_analysis)
    return table


def _one_layer(report: Records, keys: list[str]) -> FootnotedTable:
    ((layer, repeats),) = at_epoch(report, None, None)[1].items()
    known = report.keys
    has_control = any(key + SHUFFLED in known for key in keys)
    table = FootnotedTable([["", layer, "shuffled" if has_control else "", ""]])
    for key in keys:
        control = table.show(estimate([repeats], key + SHUFFLED), key) if key + SHUFFLED in known else ""
        table.rows.append([key, table.show(estimate([repeats], key), key), control, direction_of(key)])
    return table


def _progress(report: Records, key: str) -> FootnotedTable:
    """A few times, the error of the last, the control, and the change from first to last."""
    grid = grid_of(report, key, None)
    shown = _evenly(len(grid.times), _MOST_TIMES)
    table = FootnotedTable([[key, *(grid.times[index] or "value" for index in shown)]])
    for layer in grid.layers:
        column = grid.column(layer)
        table.rows.append([layer, *(table.show(column[index], error=False) for index in shown)])

    errors = [one.error for one in grid.cells[-1]]
    if any(error.parts for error in errors):
        _add_column(table, "±", [error_text(error.size) for error in errors])
        for error in errors:
            table.cover(error.covers)
    _add_control(table, report, key, None, error=False)
    tests = {change.layer: change.test for change in across_time(report, None, key) if change.test.covers}
    if tests:
        texts = {
            layer: f"{with_error(test.difference, test.uncertainty, signed=True)}, {verdict(test)}"
            for layer, test in tests.items()
        }
        _add_column(table, "change", [texts.get(layer, "") for layer in grid.layers])
    table.notes += _directions([key])
    return table


def _within_a_trial(latest: Layers, key: str) -> FootnotedTable:
    grid = step_grid_of([latest], key)
    table = FootnotedTable([[key, *grid.layers]])
    for index in _evenly(len(grid.times), _MOST_STEPS):
        table.rows.append([grid.times[index], *(table.show(one) for one in grid.cells[index])])
    return table


def _evenly(count: int, most: int) -> list[int]:
    return distinct(round((count - 1) * index / (most - 1)) for index in range(most))


def _add_control(table: FootnotedTable, report: Records, key: str, split: str | None, error: bool = True) -> None:
    if key + SHUFFLED in report.keys:
        latest = at_epoch(report, None, split)[1]
        controls = [estimate([latest.get(row[0], [])], key + SHUFFLED) for row in table.rows[1:]]
        _add_column(table, "shuffled", [table.show(one, "shuffled", error) for one in controls])


def _add_column(table: FootnotedTable, header: str, cells: list[str]) -> None:
    for row, text in zip(table.rows, [header, *cells], strict=True):
        row.append(text)


def _directions(keys: list[str], is_short: bool = False) -> list[str]:
    if len(keys) == 1:
        return [direction_of(keys[0])] if direction_of(keys[0]) else []
    names: dict[str, list[str]] = {}
    for key in keys:
        names.setdefault(direction_of(key), []).append(words_of(key) if is_short else key)
    return [f"{direction} for {listed(names[direction], most=12)}" for direction in names if direction]
