"""Linear algebra at a result: its KKT system, its parameters, and the inverse of its Hessian."""
