"""The schema of a table, and the conversion between its cells and arrays of numbers.

A value has three forms. It is *plain* as the table has it, with times in seconds. It is *encoded*, less its
column's `offset`, in the arrays that users see. It is *centred*, less its column's `origin`, when it is
scored. The two differ only for a model that was fitted on an array, whose offsets are zero.

To follow a fit, start at `infer.py`, which makes a `Column` (`column.py`) of each column that `frames.py`
has read. To follow a query, start at `columns.py`, which encodes and decodes whole rows.
"""
