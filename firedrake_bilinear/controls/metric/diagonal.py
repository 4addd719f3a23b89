"""ν times the lumped mass, in which the projection acts node by node."""

from __future__ import annotations

from typing import Any

from scipy import sparse

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.matrices import on_the_diagonal

from .base import Metric
from .obstacle import Projection


class DiagonalMetric(Metric):
    is_diagonal = True

    def __init__(self, space: ControlSpace, box: Box, tikhonov: list[float]) -> None:
        super().__init__(space, box, tikhonov)
        self.nu = space.spread_fields(tikhonov)

    def apply(self, v: Array) -> Array:
        return self.nu * v

    def solve(self, b: Array, nodes: Mask) -> Array:
        return b * (nodes / self.nu)

    def solve_shifted(self, b: Array, shift: Array) -> Array:
        return b / (self.nu + shift)

    def matrix(self) -> Any:
        weights = self.nu * self.space.mass + ~self.space.support
        return on_the_diagonal(sparse.diags_array(weights, format="csr"), self.space.comm)

    def project(self, u: Array, gradient: Array) -> Projection:
        q = u - gradient / self.nu
        return Projection(self.box.prox(q, self.nu), self.box.sets(q, self.nu))
