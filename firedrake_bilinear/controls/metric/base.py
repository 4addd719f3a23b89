"""What every metric does, and the projection in one that couples the nodes."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.space import ControlSpace

#: Changes of the masks in one projection. Far from the solution a rough one serves as well.
MAX_MASK_CHANGES = 12


class Operator(Protocol):
    """A positive definite map from steps to gradients."""

    #: Its diagonal, or numbers of that size.
    nu: Array
    #: Whether ``solve`` is exact on any nodes, and not only on all.
    solves_on_masks: bool

    def apply(self, v: Array) -> Array: ...

    def solve(self, b: Array, nodes: Mask) -> Array:
        """The inverse of its block on ``nodes``, for a vector or for each row of a matrix."""


class Projection(NamedTuple):
    control: Array  # within the bounds
    sets: Sets
    is_exact: bool = True


class Metric:
    """P in u = Proj_P(u − P⁻¹∇J). ``tikhonov`` has its multiple of the mass for each field."""

    description = "ν times the lumped mass"
    nu: Array
    solves_on_masks = True

    def __init__(self, space: ControlSpace, box: Box, tikhonov: list[float]) -> None:
        self.space, self.box, self.tikhonov = space, box, tikhonov
        #: The nodes that can move at all.
        self.free = box.lower < box.upper

    def apply(self, v: Array) -> Array:
        raise NotImplementedError

    def solve(self, b: Array, nodes: Mask) -> Array:
        raise NotImplementedError

    def project(self, u: Array, gradient: Array) -> Projection:
        """Proj_P(u − P⁻¹∇J), which is u at a stationary point."""
        return solve_obstacle_problem(self, self.space, self.box, u, gradient)

    def refresh(self) -> bool:
        """Follow the control to the latest point, and return whether that changed anything."""
        return False

    def release(self) -> None:
        """Free any factorisation."""


def solve_obstacle_problem(
    operator: Operator,
    space: ControlSpace,
    box: Box,
    u: Array,
    gradient: Array,
    sets: Sets | None = None,
) -> Projection:
    """Minimise ⟨∇J, x − u⟩ + ½⟨x − u, P(x − u)⟩ + γ‖x‖₁ within the bounds, by active sets.

    ``sets`` are the masks to start from.
    """
    nu, x, slope = operator.nu, u, gradient
    if sets is None or not operator.solves_on_masks:
        sets = box.sets(u - gradient / nu, nu)
    for count in range(MAX_MASK_CHANGES):
        if count:
            proposed = box.without_jumps(sets, box.sets(x - slope / nu, nu))
            if not space.any(proposed.differs_from(sets)):
                return Projection(box.project(x), sets)
            sets = proposed
        x = np.where(sets.inactive, u, sets.value)
        x = x - operator.solve(gradient + operator.apply(x - u) + sets.slope, sets.inactive)
        if not operator.solves_on_masks and space.any(~sets.inactive):
            break
        slope = gradient + operator.apply(x - u)
    return Projection(box.nearest(x, sets), sets, is_exact=False)
