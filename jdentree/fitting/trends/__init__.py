"""Trends: sparse predictions of a column from others, which a tree then corrects."""
