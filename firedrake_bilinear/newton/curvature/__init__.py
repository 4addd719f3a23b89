"""What a few Hessian actions show: eigenvalues, ν, and the metric."""
