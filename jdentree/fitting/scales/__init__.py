"""Estimates each continuous column's scale from its values."""
