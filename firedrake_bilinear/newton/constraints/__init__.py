"""The problem and the subproblem under general constraints."""
