"""The search for a graph: section 2.8 of the paper."""
