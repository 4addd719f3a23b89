"""The metric of the projection formula: how a gradient becomes a step within the bounds."""
