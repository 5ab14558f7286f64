"""What was measured, as it was measured. Nothing here computes an error or writes a sentence.

_records.py      `Records`, the list of a run's measurements, and adding to it
_lookup.py       finding measurements by split, time and layer, and naming the times
_measurement.py  reading one measurement's marks, and its values at each time step
_conditions.py   the options that a measurement depends on, which must be equal for values to compare
_sources.py      the text by which a user's function counts among those conditions
_keys.py         how keys relate: which analysis a key belongs to, and which holds its control
_json.py         writing and reading `results.json`
_plain.py        turning any value into the types of strict JSON
_lists.py        removing duplicates and grouping, both in order
"""
