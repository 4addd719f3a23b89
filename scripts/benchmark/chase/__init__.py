"""The problems that have no common residual: there the methods chase the optimal value."""
