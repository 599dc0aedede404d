"""Growing, pruning and packing trees, many at a time."""
