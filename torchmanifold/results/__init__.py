"""A run's measurements, the questions that can be asked of them, and the answers in words. Users meet this as `Report`.

A `Measurement` holds what the analyses found in one layer, at one time, with one seed. Everything here starts from a
list of those. It works out how far each value can be trusted, and claims no difference that noise could have made.

The words that the folder uses:

    key       the name of a value, `<analysis>/<measure>`, such as "glue/capacity"
    main key  a key that is worth a plot, unlike the errors and counts that come with it
    time      an epoch and a step of training. A "time step" is something else: a moment within a trial
    split     the data that were measured, such as "val" or "train"
    repeats   the measurements of one layer at one time. Their seeds choose other examples and other random draws
    run       one report. A list of runs holds networks that differ only in their training seed
    group     a list of runs with a name, such as all the seeds of one method
    mark      a short reason to doubt a value, such as "unequal classes"
    flag      a reason why two values do not compare at all

Imports run down this list:

    _files.py     writing the files of a report without losing those that are there
    _groups.py    comparing every group with the first, for `torchmanifold report` and its page
    _compare.py   `compare`, and the `Comparison` that it returns
    text/         tables, sentences and CSV rows
    statistics/   error bars, what they cover, and tests of differences
    records/      the list of measurements, ways to look things up in it, and `results.json`
"""

from torchmanifold.analyses import SHUFFLED, Measurement
from torchmanifold.results._compare import Comparison, compare, table_of
from torchmanifold.results._files import (
    CSV,
    JSON,
    PAGE,
    Formatter,
    keep_other_results,
    place_of,
    write_file,
    write_results,
)
from torchmanifold.results._groups import Groups, against_the_first, compared_keys, findings_of_groups, runs_of
from torchmanifold.results.records._conditions import conditions_of
from torchmanifold.results.records._json import read_json, to_json
from torchmanifold.results.records._keys import analysis_of, by_analysis, headlines, optimum_of, yardstick_in
from torchmanifold.results.records._lists import distinct, grouped
from torchmanifold.results.records._lookup import at_epoch, by_time, counts_epochs, latest_of, main_keys, require
from torchmanifold.results.records._measurement import has_key, marks_of, split_by_step
from torchmanifold.results.records._plain import plain
from torchmanifold.results.records._records import Records, Runs, add, add_metrics, as_runs, glossary_of, in_order
from torchmanifold.results.statistics._changes import FACTORS, Change, across_layers, across_time
from torchmanifold.results.statistics._differences import Difference
from torchmanifold.results.statistics._estimates import (
    Estimate,
    Grid,
    estimate,
    grid_of,
    latest_estimates,
    step_grid_of,
)
from torchmanifold.results.statistics._likeness import unequal_widths
from torchmanifold.results.statistics._uncertainty import MOST_OVERLAP, Coverage, share_most_examples
from torchmanifold.results.text._cells import FootnotedTable, cell, listed, text_table
from torchmanifold.results.text._csv import COLUMNS, rows_of, to_csv
from torchmanifold.results.text._findings import Findings, capacity_changes, findings_of, sample_facts
from torchmanifold.results.text._phrases import direction_of, words_of
from torchmanifold.results.text._tables import history_table, latest_table, summary
