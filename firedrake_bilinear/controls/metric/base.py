"""What every metric does."""

from __future__ import annotations

from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.space import ControlSpace

from .obstacle import ObstacleProblem, Projection


class Metric:
    """P in u = Proj_P(u − P⁻¹∇J). ``tikhonov`` has its multiple of the mass for each field."""

    description = "ν times the lumped mass"
    nu: Array
    solves_on_masks = True
    #: Whether it depends on the control.
    varies = False
    is_diagonal = False

    def __init__(self, space: ControlSpace, box: Box, tikhonov: list[float]) -> None:
        self.space, self.box, self.tikhonov = space, box, tikhonov
        #: The nodes that can move at all.
        self.free = box.lower < box.upper

    def apply(self, v: Array) -> Array:
        raise NotImplementedError

    def solve(self, b: Array, nodes: Mask) -> Array:
        raise NotImplementedError

    def solve_shifted(self, b: Array, shift: Array) -> Array:
        """(P + ``shift``)⁻¹ of a vector or of each row. Where that is infinite, it gives zero."""
        raise NotImplementedError

    def matrix(self) -> Any:
        """This rank's rows of the mass times P as a SciPy matrix, if it has entries."""
        return None

    def l1_change(self, old: Array, new: Array) -> float:
        return self.space.dot(self.box.l1_weight, np.abs(new) - np.abs(old))

    def next_sets(self, box: Box, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        return None

    def project(self, u: Array, gradient: Array) -> Projection:
        """Proj_P(u − P⁻¹∇J), which is u at a stationary point."""
        return ObstacleProblem(self, self.space, self.box, u, gradient).solve()

    def refresh(self) -> bool:
        """Follow the control to the latest point, and return whether that changed anything."""
        return False

    def lighten(self, share: float) -> bool:
        """Keep only this share of the added mass, and return whether that could be done."""
        return False

    def release(self) -> None:
        """Free any factorisation."""
