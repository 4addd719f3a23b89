"""Measurements of this solver alone. Each part is a function that returns the rows of a table."""
