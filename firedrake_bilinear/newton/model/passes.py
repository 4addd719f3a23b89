"""Minimising the quadratic model of J over the bounds, by active-set passes.

The first pass is the paper's Newton step. Each further pass corrects the masks at the
price of a few Hessian actions, where a further Newton step would need a state solve.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.objective import Objective

from .inactive_system import InactiveSystem
from .point import ModelStep, Point


class QuadraticModel:
    """⟨∇J, s⟩ + ½⟨s, (H + shift·ν) s⟩ + γ‖u + s‖₁ − γ‖u‖₁, as a function of u + s.

    It counts as minimised once its residual has been cut by the factor ``forcing``.
    """

    def __init__(
        self,
        objective: Objective,
        metric: Metric,
        system: InactiveSystem,
        u: Array,
        gradient: Array,
        shift: float,
        forcing: float,
    ) -> None:
        self._objective, self._metric, self._system = objective, metric, system
        self._space, self._box = objective.space, objective.box
        self._centre = Point(u, gradient)
        self._shift, self._nu = shift * system.nu, (1 + shift) * system.nu
        first = self._residual(self._centre)
        self._forcing, self._goal = forcing, forcing * self._space.norm(first)
        self._scale = system.norm(self._nu * first)

    def minimise(self, passes: int) -> ModelStep:
        """Reach the goal, or settle for a descent after ``passes``."""
        space, box, system = self._space, self._box, self._system
        point, sets, is_cycling = self._centre, None, False
        best = ModelStep(point.x, np.inf)
        for count in range(1, thresholds.MAX_PASSES + 1):
            proposed = box.sets(point.x - point.gradient / self._nu, self._nu)
            sets = box.without_jumps(sets, proposed) if sets and is_cycling else proposed

            # Move the active nodes to their bounds, and solve for the inactive ones.
            held = self._move(point, np.where(sets.inactive, point.x, sets.value))
            b = -(held.gradient + sets.slope) * sets.inactive
            wanted = min(self._forcing * self._scale, thresholds.LOOSEST_FORCING * system.norm(b))
            tolerance = 0.5 * wanted / self._contraction()
            d, image = system.solve(self._hessian, sets.inactive, b, tolerance)
            newton = Point(held.x + d, held.gradient + image)
            remainder, contraction = space.norm(self._residual(newton)), self._contraction()
            if contraction < 1 and contraction * remainder <= self._goal:
                step = self._projection(newton)
                if step.change < 0:
                    return step
            settled = remainder <= self._goal
            length = 1.0 if settled else self._step_length(point, newton)
            point = point.towards(newton, length)

            step = self._nearest_feasible(point, sets, settled)
            if settled and step.change < 0:
                return step
            is_cycling |= step.change >= min(best.change, 0)
            best = min(best, step, key=lambda candidate: candidate.change)
            if (
                passes <= count < thresholds.MAX_PASSES
                and length >= thresholds.SHORT_PASS
                and best.change < 0
            ):
                return best
        return ModelStep(best.control, best.change, exhausted=not settled)

    def _hessian(self, v: Array) -> Array:
        # CG's directions shrink, and need ever fewer digits. The solves reach only H − ν.
        needed = np.clip(
            self._goal / (self._space.norm(v) or 1.0), self._forcing, thresholds.LOOSEST_FORCING
        )
        coupling = max(self._system.coupling or 1.0, thresholds.LEAST_COUPLING)
        self._objective.functional.set_accuracy(
            hessian=max(thresholds.INNER_SHARE * needed / coupling, thresholds.ROUNDING)
        )
        action = self._objective.hessian(v)
        self._system.observe(v, action)
        return action + self._shift * v

    def _contraction(self) -> float:
        """The part of a residual that ``_projection`` is trusted to leave, or 1 if it is not."""
        coupling = self._system.coupling
        if coupling is None or coupling > thresholds.WEAK_COUPLING:
            return 1.0
        return max(coupling, thresholds.LEAST_COUPLING)

    def _projection(self, point: Point) -> ModelStep:
        """The step that ends with the projection formula at ``point``, which takes H for ν."""
        control = self._box.prox(point.x - point.gradient / self._nu, self._nu)
        u, last = self._centre.x, control - point.x
        change = self._space.dot(point.x - u, (self._centre.gradient + point.gradient) / 2)
        change += self._space.dot(last, point.gradient + self._nu * last / 2)
        return ModelStep(control, change + self._metric.l1_change(u, control))

    def _move(self, point: Point, x: Array) -> Point:
        if not self._space.any(x != point.x):
            return point
        return Point(x, point.gradient + self._hessian(x - point.x))

    def _residual(self, point: Point) -> Array:
        return point.x - self._box.prox(point.x - point.gradient / self._nu, self._nu)

    def _step_length(self, start: Point, end: Point) -> float:
        """Where on the segment the model's dual function is lowest.

        With K = H − ν, the dual's gradient is K times the residual, and it is convex where K
        is positive. Its slope along the segment needs no further Hessian action.
        """
        d = end.x - start.x
        Kd = end.gradient - start.gradient - self._nu * d

        def slope(t: float) -> float:
            return self._space.dot(self._residual(start.towards(end, t)), Kd)

        if self._space.dot(d, Kd) > 0 and slope(0) < 0 < slope(1):
            return float(brentq(slope, 0, 1, xtol=1e-10, rtol=1e-6))
        return 1.0

    def _nearest_feasible(self, point: Point, sets: Sets, settled: bool) -> ModelStep:
        space, u = self._space, self._centre.x
        control = self._box.nearest(point.x, sets)
        negligible = thresholds.NEGLIGIBLE_PROJECTION * space.norm(point.x - u)
        if not (settled and space.norm(control - point.x) <= negligible):
            point = self._move(point, control)
        change = space.dot(control - u, (self._centre.gradient + point.gradient) / 2)
        return ModelStep(control, change + self._metric.l1_change(u, control))
