"""The metric of the projection formula: how a gradient becomes a step within the bounds."""

from __future__ import annotations

from firedrake_bilinear.arrays import Array

from .box import Box, Sets
from .space import ControlSpace


class DiagonalMetric:
    """ν times the lumped mass, in which the projection acts node by node.

    ``tikhonov`` has ν for each field.
    """

    def __init__(self, space: ControlSpace, box: Box, tikhonov: list[float]) -> None:
        self.space, self.box, self.tikhonov = space, box, tikhonov
        self.nu = space.spread_fields(tikhonov)

    def apply(self, v: Array) -> Array:
        return self.nu * v

    def gradient_step(self, u: Array, gradient: Array) -> Array:
        """Proj(u − ∇J/ν), which is u at a stationary point."""
        return self.box.prox(u - gradient / self.nu, self.nu)

    def sets(self, u: Array, gradient: Array) -> Sets:
        """The masks of that step."""
        return self.box.sets(u - gradient / self.nu, self.nu)
