"""Missing cells and evidence, by passes down the graph."""
