"""The quadratic model with the augmented Lagrangian of the linearised constraints.

With z = c + A s, the constraints become the cost ρ/2 dist(z + y/ρ, limits)², whose slope is the
multiplier. That cost is piecewise quadratic, and is minimised by Newton steps on its active set.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.newton.bounds.active_set import ModelPoint, QuadraticModel
from firedrake_bilinear.newton.bounds.quasi_newton import QuasiNewton
from firedrake_bilinear.newton.bounds.subproblem import MANY_ACTIONS
from firedrake_bilinear.newton.state import Point, State

from .jacobian import FEW_ROWS, AugmentedPreconditioner
from .problem import ConstrainedProblem

#: The budget of a Newton step whose preconditioner lacks the rows.
ACTIONS_WITHOUT_ROWS = 500


class AugmentedModel:
    """``penalties`` has ρ for each entry, and ``estimates`` has y.

    At most ``capacity`` rows of A are kept.
    """

    def __init__(
        self,
        problem: ConstrainedProblem,
        point: Point,
        state: State,
        box: Box,
        base: QuasiNewton,
        capacity: int,
    ) -> None:
        assert point.dual
        self._lagrangian, self._metric, self.box = problem.objective, problem.metric, box
        self._limits, self._space, self._capacity = problem.limits, problem.space, capacity
        self._point, self._first = point, point.dual.multipliers
        self._jacobian = point.dual.linearisation.jacobian
        self.preconditioner = AugmentedPreconditioner(base, problem.space)
        # Apart from A s, so that a large ρ does not magnify the rounding of c.
        self._above = point.constraints - self._limits.upper
        self._below = point.constraints - self._limits.lower
        self.estimates = self.penalties = self._first
        #: u + s, A s and (H + λP) s.
        self.control, self.slopes = point.control, np.zeros_like(self._first)
        self.image = np.zeros_like(self.control)
        self.actions, self.actions_without_rows = 0, state.actions_without_rows
        self._follows = state.radius is not None
        self.is_convex = True

    @property
    def multipliers(self) -> Array:
        return self._multipliers(self.slopes)

    @property
    def is_unbounded(self) -> bool:
        return not (self.is_convex or self._follows)

    def gradient(self) -> Array:
        change = self._jacobian.transposed(self.multipliers - self._first)
        return self._point.gradient + self.image + change

    def newton_step(self, forcing: float) -> bool:
        """Return whether the active set has stayed as it was."""
        is_active, gradient = self._is_active(), self.gradient()
        has_row = self._with_rows(is_active)
        is_whole = not self._limits.any(is_active & ~has_row)
        self.preconditioner.set_rows(self._jacobian, self.penalties * has_row, is_whole)
        others = None if is_whole else self.penalties * (is_active & ~has_row)

        def hessian(v: Array) -> Array:
            return self._lagrangian.augmented(v, others)[0] + self.preconditioner.penalty(v)

        centre = ModelPoint(self.control, gradient)
        model = QuadraticModel(centre, hessian, self._metric, self.box, self.preconditioner)
        target = model.minimise(
            forcing, MANY_ACTIONS if is_whole else ACTIONS_WITHOUT_ROWS, self._follows
        ).x
        self.actions += model.actions
        self.actions_without_rows += 0 if is_whole else model.actions
        self.is_convex &= model.is_convex
        if self.is_unbounded or not self._space.any(target != self.control):
            return True
        length = self._move_towards(target, gradient)
        return length > 0.5 and not self._limits.any(self._is_active() != is_active)

    def _multipliers(self, slopes: Array) -> Array:
        high = self.estimates + self.penalties * (self._above + slopes)
        low = self.estimates + self.penalties * (self._below + slopes)
        return np.maximum(high, 0) + np.minimum(low, 0)

    def _is_active(self) -> Mask:
        return (self.multipliers != 0) | (self._limits.lower == self._limits.upper)

    def _with_rows(self, is_active: Mask) -> Mask:
        """Rows make CG immune to ρ. They are bought once CG has spent as much without them."""
        limits = self._limits
        count = limits.count(is_active & ~limits.is_number)
        if count > min(FEW_ROWS + self.actions_without_rows, self._capacity):
            return is_active & limits.is_number
        self._jacobian.fetch(is_active | limits.is_number, self._capacity)
        return is_active

    def _move_towards(self, target: Array, gradient: Array) -> float:
        """To the lowest point on the way, which one Hessian action is enough to find."""
        space, limits, d = self._space, self._limits, target - self.control
        action, slopes = self._lagrangian.augmented(d, np.zeros_like(self.slopes))
        self.actions += 1
        action = action + self.preconditioner.regularisation * self._metric.apply(d)
        slopes = np.where(self._jacobian.known, self._jacobian.applied(d), slopes)
        start = space.dot(gradient, d) + self._metric.l1_change(self.control, target)
        curvature, first = space.dot(d, action), self.multipliers

        def slope(t: float) -> float:
            change = self._multipliers(self.slopes + t * slopes) - first
            return start + t * curvature + limits.dot(change, slopes)

        is_whole = start >= 0 or slope(1.0) <= 0
        length = 1.0 if is_whole else brentq(slope, 0, 1, xtol=1e-300, rtol=1e-10, disp=False)
        self.control = target if is_whole else self.box.project(self.control + length * d)
        self.slopes, self.image = self.slopes + length * slopes, self.image + length * action
        return float(length)
