"""Functions as one distributed vector, with its inner product and its bounds."""
