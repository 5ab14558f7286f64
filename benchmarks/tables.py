"""Reading a large CSV, against pandas alone: `python benchmarks/tables.py [ROWS COLUMNS]`.

Our time and memory cover all that `analyze` does before it measures: finding the format, parsing, checking the
columns, and making one matrix. Memory is the peak above that of the loaded libraries, in a new process.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, median_seconds, peak_megabytes, print_row

from torchmanifold.readers import ReadOptions, read_recording

FORMS = {
    "all digits": {},
    "four decimals": {"float_format": "%.4f"},
    "semicolons, decimal commas": {"float_format": "%.4f", "sep": ";", "decimal": ","},
}


def reader(name, path, form):
    if name == "pandas":
        options = {key: value for key, value in FORMS[form].items() if key != "float_format"}
        return lambda: pd.read_csv(path, **options)
    return lambda: read_recording(path, ReadOptions())


def memory(name, path, form):
    return peak_megabytes(reader(name, path, form))


def main(n_rows=20_000, n_columns=500):
    values = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    frame = pd.DataFrame(values).add_prefix("n").assign(label=np.arange(n_rows) % 10)
    print_row("CSV", "MB", "pandas, s", "ours, s", "ratio", "pandas, MB", "ours, MB", "ratio", header=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for form, options in FORMS.items():
            frame.to_csv(path, index=False, **options)
            np.testing.assert_allclose(reader("ours", path, form)().features, values, atol=1e-4)
            times = [median_seconds(reader(name, path, form), repeats=3) for name in ("pandas", "ours")]
            peaks = [in_new_process(memory, name, path, form) for name in ("pandas", "ours")]
            print_row(form, path.stat().st_size / 1e6, *times, times[1] / times[0], *peaks, peaks[1] / peaks[0])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
