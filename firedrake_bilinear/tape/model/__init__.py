"""Taping a model that is given as a function, and finding where two of its tapes part."""
