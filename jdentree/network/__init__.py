"""The Bayesian network, and the search for its graph."""
