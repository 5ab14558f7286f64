"""What people read. The statistics decide what may be claimed, and this folder only puts it into words.

_findings.py  the sentences of the page's first screen: what happened, and what not to trust
_tables.py    the tables of a report, for the terminal and for the page
_csv.py       the rows of `results.csv`
_phrases.py   words for keys, layers and differences
_cells.py     numbers as text, and `FootnotedTable`, which explains the errors and marks in its cells
"""
