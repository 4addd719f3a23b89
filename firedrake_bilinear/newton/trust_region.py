"""The trust region: a box around the iterate, with a radius for each field.

A layout has one from the start. Otherwise there is none until a model lacks positive curvature, or
a constraint forces a step that fails.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.space import NO_LIMIT

from .objective import Objective
from .state import Status

Radius = tuple[float, ...]


@dataclass(frozen=True)
class TrustRegion:
    """Its box, and how its radius follows the steps."""

    objective: Objective
    has_move_limit: bool
    #: Whether a step goes on along negative curvature. In a shape, that would tangle the mesh.
    follows_curvature: bool

    #: The radius after a failure, as a share of the step, and after a success, as a multiple of it.
    narrower: float = 0.4
    wider: float = 2.0
    #: A layout has many minima, and long steps along negative curvature end in a poor one. Such a
    #: step may move a field by this share of its bounds' width, as a root mean square.
    move_limit: float = 0.1
    #: Relative to that limit, the length of a step that ends on a grid, and the grid's spacing.
    far: float = 0.1
    grid: float = 2.0**-12

    def box(self, u: Array, radius: Radius | None) -> Box:
        """The part of the bounds that is within ``radius`` of ``u``."""
        bounds = self.objective.box
        if radius is None:
            return bounds
        reach = self.objective.space.spread_fields(radius)
        lower, upper = np.maximum(bounds.lower, u - reach), np.minimum(bounds.upper, u + reach)
        return Box(lower, upper, bounds.l1_weight)

    def bears_negative_curvature(self, radius: Radius | None) -> bool:
        return self.follows_curvature and radius is not None

    def status(self, x: Array, box: Box, is_convex: bool, radius: Radius | None) -> Status:
        """Of a step to ``x``, within ``box``."""
        if not (is_convex or self.bears_negative_curvature(radius)):
            return Status.UNBOUNDED
        space, bounds = self.objective.space, self.objective.box
        is_low = (x == box.lower) & (x > bounds.lower)
        is_high = (x == box.upper) & (x < bounds.upper)
        return Status.BOUNDARY if space.any(is_low | is_high) else Status.INTERIOR

    def at_start(self) -> Radius | None:
        """The move limits, if every field has one."""
        return _radius(self._move_limits) if np.isfinite(self._move_limits).all() else None

    def snapped(self, u: Array, x: Array) -> Array:
        """``x`` on a fine grid, in the fields that a step along negative curvature moves far.

        Each such step magnifies an error about tenfold, so rounding would soon choose the minimum.
        """
        space, bounds, limits = self.objective.space, self.objective.box, self._move_limits
        is_far = self.has_move_limit & (space.max_by_field(abs(x - u)) > self.far * limits)
        grid = space.spread_fields(self.grid * 2.0 ** np.frexp(np.where(is_far, limits, 1.0))[1])
        is_snapped = (space.spread_fields(is_far) > 0) & (bounds.lower < x) & (x < bounds.upper)
        return np.where(is_snapped, bounds.project(np.round(x / grid) * grid), x)

    def first(self, u: Array, s: Array) -> Radius:
        """For following negative curvature from ``u``. The model was convex along ``s``."""
        return _radius(
            np.minimum(self._move_limits, self._sizes(np.maximum(abs(u), self.wider * abs(s))))
        )

    def narrowed(self, radius: Radius | None, u: Array, s: Array) -> Radius:
        """After the step ``s`` has failed. A new region is shaped as the fields."""
        shape = np.array(radius or self._sizes(np.maximum(abs(u), abs(u + s))))
        reach = self.objective.space.max_by_field(abs(s)) / np.where(shape > 0, shape, 1.0)
        return _radius(self.narrower * (reach.max() or 1.0) * shape)

    def widened(self, radius: Radius | None, s: Array, is_convex: bool) -> Radius | None:
        """After the step ``s`` has succeeded. Only the fields that have used their radius gain."""
        if radius is None:
            return None
        space = self.objective.space
        wider = np.maximum(radius, self.wider * space.max_by_field(abs(s)))
        if is_convex:
            return _radius(wider)
        # The fewer nodes move, the further each may go.
        mean = np.sqrt(space.sum_by_field(space.mass * s**2) / space.sum_by_field(space.mass))
        with np.errstate(all="ignore"):
            return _radius(np.fmin(wider, self._move_limits / mean * radius))

    @cached_property
    def _move_limits(self) -> Array:
        bounds, share = self.objective.box, self.move_limit if self.has_move_limit else 1.0
        widths = self.objective.space.max_by_field(bounds.upper - bounds.lower)
        return np.where(widths < NO_LIMIT / 2, share * widths, np.inf)

    def _sizes(self, u: Array) -> Array:
        space, bounds = self.objective.space, self.objective.box
        return space.max_by_field(space.magnitude(u, bounds.upper - bounds.lower))


def _radius(values: Array) -> Radius:
    return tuple(values.tolist())
