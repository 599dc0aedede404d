"""Growing and pruning trees, many at a time."""
