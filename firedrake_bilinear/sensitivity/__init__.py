"""The optimum as a function of parameters: its derivatives, and the choice of a weight."""
