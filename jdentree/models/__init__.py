"""The public models, `Network` and `Conditional`, and what they are made of."""
