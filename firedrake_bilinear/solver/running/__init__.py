"""A solve under way: its iterates, its budget, and what it prints."""
