"""Reproducing the paper's tables and figure."""
