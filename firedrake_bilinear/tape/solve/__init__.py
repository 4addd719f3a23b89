"""Equations, their Jacobians and their solves."""
