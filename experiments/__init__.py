"""Benchmarks, and the experiments of Davies and Moore's paper. Run them from the checkout."""
