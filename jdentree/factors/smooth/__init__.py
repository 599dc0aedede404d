"""A conditional whose density and gradient are continuous, for gradient samplers."""
