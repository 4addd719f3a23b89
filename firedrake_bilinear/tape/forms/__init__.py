"""Forms and interpolations with their derivatives, derived and compiled once."""
