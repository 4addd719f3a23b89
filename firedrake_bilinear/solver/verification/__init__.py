"""Holding the tape against the model, run again at the result."""
