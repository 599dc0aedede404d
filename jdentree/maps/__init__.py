"""Maps of a column onto the unit interval, each with its inverse and the log of its slope."""
