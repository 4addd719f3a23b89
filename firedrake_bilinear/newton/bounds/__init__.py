"""The subproblem under bounds alone, and the one solver for a bound-constrained model."""
