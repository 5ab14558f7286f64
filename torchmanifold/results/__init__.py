"""Measurements, the questions that can be asked of them, and their stored forms. Users reach them as `Report`."""

from torchmanifold.analyses import Measurement
from torchmanifold.results._compare import Comparison, against_the_first, compare, compared_keys, table_of
from torchmanifold.results._keys import SHUFFLED, analysis_of, direction_of, headlines, optimum_of, title_of, words_of
from torchmanifold.results._measurement import marks_of
from torchmanifold.results._plain import plain
from torchmanifold.results._records import (
    Records,
    add,
    add_metrics,
    at_epoch,
    by_time,
    counts_epochs,
    distinct,
    latest_of,
    main_keys,
    require,
)
from torchmanifold.results._storage import COLUMNS, read_json, rows_of, to_csv, to_json
from torchmanifold.results.statistics._changes import FACTORS, Change, across_layers, across_time
from torchmanifold.results.statistics._differences import Difference, is_partial
from torchmanifold.results.statistics._estimates import Estimate, Grid, Runs, as_runs, estimate, grid_of, step_grid_of
from torchmanifold.results.statistics._uncertainty import SHARED_EXAMPLES, share_most_examples
from torchmanifold.results.text._cells import FootnotedTable, cell, listed, text_table
from torchmanifold.results.text._findings import YARDSTICK, Findings, findings_of, findings_of_comparisons, sample_facts
from torchmanifold.results.text._tables import history_table, latest_table, summary
