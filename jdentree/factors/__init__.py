"""The kinds of conditional, one to a file, and the `Learner` that chooses among them."""
