"""The quadratic model under the linearised constraints, by the method of multipliers.

With z = c + A s, the constraints become the cost ρ/2 dist(z + y/ρ, limits)², whose slope is the
multiplier. That cost is piecewise quadratic, and is minimised by Newton steps on its active set.
Then y moves to the multiplier and ρ grows. For a state constraint this follows the path of
Moreau-Yosida penalties, and all of it takes Hessian actions and no solve of the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.model.learning import LearningModel
from firedrake_bilinear.newton.model.memory import Memory
from firedrake_bilinear.newton.model.point import Point

from .lagrangian import Lagrangian
from .rows import Rows, Stiffened


@dataclass(frozen=True)
class Solution:
    control: Array
    multipliers: Array
    shifts: Array  # A s
    curvature: float  # ⟨s, (H + shift·P) s⟩


class Subproblem:
    """``penalties`` has ρ for each entry, and ``estimates`` has y.

    The step ends where it leaves ``radius``, and ``is_cut_short`` then says so.
    """

    def __init__(
        self,
        lagrangian: Lagrangian,
        metric: Metric,
        memory: Memory,
        rows: Rows,
        shift: float,
        radius: float = math.inf,
    ) -> None:
        self._lagrangian, self._metric, self._rows, self._shift = lagrangian, metric, rows, shift
        self._limits, self._space = lagrangian.limits, lagrangian.space
        self._surrogate = Stiffened(memory, rows)
        # Apart from A s, so that a large ρ does not magnify the rounding of c.
        self._above = lagrangian.values - self._limits.upper
        self._below = lagrangian.values - self._limits.lower
        self.control = lagrangian.centre
        self._shifts, self._image = np.zeros_like(lagrangian.values), np.zeros_like(self.control)
        self.estimates = self.penalties = lagrangian.multipliers
        self._radius, self.is_cut_short, self.is_concave = radius, False, False
        self.actions = 0

    @property
    def multipliers(self) -> Array:
        return self._multipliers(self._shifts)

    @property
    def violation(self) -> Array:
        return np.maximum(self._above + self._shifts, 0) + np.minimum(self._below + self._shifts, 0)

    def slackness(self, compliance: Array) -> Array:
        """The violation, or for a multiplier that should be zero the distance from its limit."""
        push = compliance * self.multipliers
        above, below = self._above + self._shifts, self._below + self._shifts
        return np.clip(-push, above, below)

    def gradient(self) -> Array:
        """Of the model with its penalty."""
        change = self.multipliers - self._lagrangian.multipliers
        if self._rows.missing(change != 0):
            transposed = self._lagrangian.transposed(change)
        else:
            transposed = self._rows.transposed(change)
        return self._lagrangian.centre_gradient + self._image + transposed

    def descend(self, gradient: Array, forcing: float) -> bool:
        """One Newton step on the active set. Return whether that set has stayed as it was."""
        is_active = self._is_active(self.multipliers)
        stiffness = self.penalties * is_active
        self._fetch_rows(is_active)
        self._surrogate.set_stiffness(stiffness)
        rest = stiffness * ~self._rows.known if self._rows.missing(is_active) else None

        def hessian(v: Array) -> Array:
            return self._lagrangian.penalised(v, rest)[0] + self._surrogate.penalty(v)

        model = LearningModel(
            Point(self.control, gradient),
            hessian,
            self._metric,
            self._surrogate,
            self._shift,
            forcing,
            self._excess,
        )
        try:
            target = model.minimise(
                thresholds.LATE_ACTIONS if rest is None else thresholds.MAX_CG_ITERATIONS
            ).control
        finally:
            self.actions += model.actions
            self.is_concave |= model.is_concave
            self.is_cut_short = model.is_cut_short
            self._rows.spent_without += 0 if rest is None else model.actions
        if not self._space.any(target != self.control):
            return True
        length = self._move_towards(target, gradient)
        is_same = not self._limits.space.any(self._is_active(self.multipliers) != is_active)
        return is_same and length > thresholds.SHORT_PASS

    def finish(self) -> Solution:
        self._surrogate.finish()
        return self.so_far()

    def so_far(self) -> Solution:
        curvature = self._space.dot(self.control - self._lagrangian.centre, self._image)
        return Solution(self.control, self.multipliers, self._shifts, curvature)

    def _multipliers(self, shifts: Array) -> Array:
        high = self.estimates + self.penalties * (self._above + shifts)
        low = self.estimates + self.penalties * (self._below + shifts)
        return np.maximum(high, 0) + np.minimum(low, 0)

    def _excess(self, x: Array) -> float:
        return self._space.norm(x - self._lagrangian.centre) - self._radius

    def _is_active(self, multipliers: Array) -> Mask:
        return (multipliers != 0) | (self._limits.lower == self._limits.upper)

    def _fetch_rows(self, is_active: Mask) -> None:
        """Rows make CG immune to ρ. They are bought once CG has spent as much without them."""
        rows = self._rows
        missing = rows.missing(is_active)
        is_worth = missing <= thresholds.FEW_ROWS + rows.spent_without
        if missing and is_worth and len(rows.matrix) + missing <= rows.capacity:
            rows.fetch(is_active)

    def _move_towards(self, target: Array, gradient: Array) -> float:
        """To the lowest point on the way, which one Hessian action is enough to find."""
        space, limits, d = self._space, self._limits, target - self.control
        action, slopes = self._lagrangian.penalised(d, np.zeros_like(self._shifts))
        self.actions += 1
        action = action + self._shift * self._metric.apply(d)
        slopes = np.where(limits.is_number, self._rows.applied(d), slopes)
        start = space.dot(gradient, d) + self._metric.l1_change(self.control, target)
        curvature, first = space.dot(d, action), self.multipliers

        def slope(t: float) -> float:
            change = self._multipliers(self._shifts + t * slopes) - first
            return start + t * curvature + limits.space.dot(change, slopes)

        # A step that is nearly the best one is taken whole, for it leaves nodes on their bounds.
        is_whole = start >= 0 or slope(1.0) <= -thresholds.OVERSHOOT * start
        length = (
            1.0 if is_whole else float(brentq(slope, 0, 1, xtol=1e-300, rtol=1e-10, disp=False))
        )
        self.control = target if is_whole else self._metric.box.project(self.control + length * d)
        self._shifts, self._image = self._shifts + length * slopes, self._image + length * action
        return length
