"""Packed trees, and the kernels that answer queries with them."""
