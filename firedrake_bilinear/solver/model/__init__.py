"""A model that is given as a function: taping it, and running it again at the result."""
