"""The iteration, on vectors alone."""
