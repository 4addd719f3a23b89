"""The race against other optimisers, and in ``targets`` the measurements of this one alone."""
