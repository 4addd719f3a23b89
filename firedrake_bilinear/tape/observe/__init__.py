"""The quantities that constraints read, and the operands of their limits."""
