"""Reading tables as people save them: CSV and other text, workbooks, Parquet, Feather and data frames.

Every format first becomes a `Table`: named columns of cells, without the titles, remarks and totals around them. Its
columns are then sorted into features, labels and latents. A *wide* table has one row for each point. A *long* table has
several, such as one for each trial and neuron.

- `_formats.py`: telling the formats apart, and opening all but text.
- `_text.py`: the encoding, separator and decimal mark of a text file.
- `_header.py`: finding the header, and dropping the rows that are no points.
- `_table.py`: `Table`, and turning its cells into numbers or labels.
- `_vectors.py`: spreading a column of vectors over columns of numbers.
- `_texts.py`: a table of texts and their labels, for a language model.
- `_columns.py`: choosing the columns.
- `_long.py`: recognising a long table, and reshaping it.
"""
