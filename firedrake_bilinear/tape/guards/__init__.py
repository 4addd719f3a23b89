"""The tests that a tape must pass before it is trusted."""
