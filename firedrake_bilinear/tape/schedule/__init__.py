"""Sweeps that keep few values, and compute the others again as a checkpoint schedule says."""
