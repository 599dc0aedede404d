"""The command line: its arguments, its commands, and the reading of files.

`main.py` parses the `arguments.py`, and runs a command of `models.py`, `queries.py`, `sampling.py` or
`reports.py`. Those get their tables from `reading.py`, through which a file passes in four steps.

1. `text.py` with `delimiters.py`, or `workbook.py`, cuts it into rows of cells, which stay text.
2. `grid.py` finds the header and the records among those rows.
3. `cells.py` works out what each distinct cell of a column could be, by the `spellings.py`.
4. `conventions.py` settles that for the whole file, with `dates.py` and `labels.py`.

A step that finds two readings raises an error that names the flag to give. Parquet needs none of them.
"""
