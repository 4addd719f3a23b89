"""Timing this solver, alone and beside its peers."""
