"""The schema of a table, and each column's map onto the unit interval."""
