"""Finds the rules that a table keeps: equations, orders, and codes that columns take together."""
