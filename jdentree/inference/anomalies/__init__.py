"""The anomaly score, which judges a row against the draws of a model."""
