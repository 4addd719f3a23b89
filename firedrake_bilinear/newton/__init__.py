"""The semismooth Newton iteration on vectors: one loop, and the parts that it runs over."""
