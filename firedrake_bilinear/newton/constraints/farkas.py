"""A weighted sum of the constraints that no feasible point can leave positive."""

from __future__ import annotations

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.newton.state import Point

from .problem import ConstrainedProblem


class Farkas:
    """The constraints, weighed by the multipliers ``y``. Every feasible point has ``gap`` ≤ 0."""

    #: It is stationary if a step as long as the control could remove only this share of it.
    stationary = 1e-4
    #: No step is worth more than this many times the control's size.
    longest_step = 1e3

    def __init__(self, problem: ConstrainedProblem, point: Point, y: Array) -> None:
        assert point.dual
        self._problem, self._u, self._y = problem, point.control, y
        limits = problem.limits
        self._limit = np.where(y > 0, limits.upper, np.where(y < 0, limits.lower, 0.0))
        self._limit = np.where(np.isfinite(self._limit), self._limit, point.constraints)
        self.gap = self.gap_at(point.constraints)
        #: Its gradient.
        self.normal = point.dual.linearisation.jacobian.transposed(y)

    def gap_at(self, values: Array) -> float:
        return self._problem.limits.dot(self._y, values - self._limit)

    def decrease(self, reach: Array, box: Box | None = None) -> float:
        """The most that the linearised gap can fall, within ``reach`` and the bounds."""
        box = box or self._problem.objective.box
        room = np.where(self.normal > 0, self._u - box.lower, box.upper - self._u)
        return self._problem.space.dot(abs(self.normal), np.minimum(room, reach))

    def is_stationary(self, reach: Array) -> bool:
        return self.decrease(reach) < self.stationary * self.gap

    def excludes(self, box: Box, x: Array) -> bool:
        """Whether no point of ``box`` meets the linearised constraints. ``x`` gives a size."""
        size = self._problem.space.magnitude(
            np.maximum(abs(self._u), abs(x)), box.upper - box.lower
        )
        return self.decrease(self.longest_step * size, box) < self.gap
