"""Minimising the model where the metric is not close to H, and no Hessian action may be wasted.

Each pass finds its masks on the memory of past actions, which takes no solve of the model, and
then runs CG on the inactive nodes with that memory as its preconditioner.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.metric.obstacle import ObstacleProblem
from firedrake_bilinear.newton import thresholds

from .inactive_system import NegativeCurvature
from .memory import Surrogate
from .point import ModelStep, Point


class LearningModel:
    """⟨∇J, s⟩ + ½⟨s, (H + shift·P) s⟩ + γ‖u + s‖₁ − γ‖u‖₁, as a function of u + s.

    It counts as minimised once what is left to gain is within ``forcing``² of the gain so far.
    The descent is cut short where ``excess`` turns positive.
    """

    def __init__(
        self,
        centre: Point,
        hessian: Callable[[Array], Array],
        metric: Metric,
        memory: Surrogate,
        shift: float,
        forcing: float,
        excess: Callable[[Array], float] = lambda x: -1.0,
    ) -> None:
        self._centre, self._action, self._metric, self._memory = centre, hessian, metric, memory
        self._space, self._box = metric.space, metric.box
        self._shift, self._forcing = shift, forcing
        self._pairs: list[tuple[Array, Array]] = []
        self._excess = excess
        self.actions, self.is_concave, self.is_cut_short = 0, False, False
        # Bounds all round stop a step along negative curvature, which is then worth following.
        width = self._box.upper - self._box.lower
        self._is_enclosed = not self._space.any(np.isinf(width))
        memory.set_shift(shift)

    def minimise(self, budget: int) -> ModelStep:
        """Reach the goal, or settle for a descent after ``budget`` Hessian actions."""
        space, memory = self._space, self._memory
        best = point = self._centre
        sets = None
        for _ in range(thresholds.MAX_PASSES):
            target, sets, is_settled = ObstacleProblem(
                memory, space, self._box, point.x, point.gradient
            ).solve(sets)
            move, spent = target - point.x, self.actions
            guess = Point(target, point.gradient + memory.apply(move))
            left = space.dot(move, guess.gradient - point.gradient) / 2
            if self.is_cut_short:
                return ModelStep(best.x, self._change(best))
            if (
                is_settled
                and spent
                and self._excess(target) < 0
                and left <= self._forcing**2 * -self._change(guess)
            ):
                return ModelStep(target, self._change(guess))  # too short to need an action
            if spent >= budget and best is not self._centre:
                break
            try:
                if space.any(~sets.inactive & (move != 0)):
                    point = self._moved(point, target)
                    best = self._lowest_between(best, point)
                    self._learn()
                if self.is_cut_short:
                    break
                point = self._conjugate_gradients(point, sets, budget)
                inside = self._box.nearest(point.x, sets)
                is_last = (
                    self.actions >= budget or self.actions == spent or self._excess(inside) > 0
                )
                if is_last or best is self._centre or not space.any(inside != point.x):
                    best = self._lowest_between(best, self._moved(point, inside))
            except NegativeCurvature:
                if not self._is_enclosed:
                    raise
                self._learn()
                self.is_concave = True
                return self._downhill(best, budget)
            finally:
                self._learn()
            if self.actions == spent:
                break
        best = self._polished(best) if memory.rescales and best is not self._centre else best
        return ModelStep(best.x, self._change(best))

    def _downhill(self, point: Point, budget: int) -> ModelStep:
        """Follow a model that is not convex towards the bounds, by quasi-Newton steps on it."""
        space, memory = self._space, self._memory
        while (self.actions < budget or point is self._centre) and not self.is_cut_short:
            target = (
                ObstacleProblem(memory, space, self._box, point.x, point.gradient).solve().control
            )
            move = target - point.x
            if space.dot(move, memory.apply(move)) / 2 <= self._forcing**2 * -self._change(point):
                break
            lower = self._lowest_between(point, Point(target, point.gradient + self._product(move)))
            self._learn()
            if lower is point:
                break
            point = lower
        return ModelStep(point.x, self._change(point))

    def _polished(self, point: Point) -> Point:
        """Settle the stiffest directions, which are well known and dominate the residual."""
        memory = self._memory
        memory.set_shift(self._shift + thresholds.STIFF * memory.rest)
        x = ObstacleProblem(memory, self._space, self._box, point.x, point.gradient).solve().control
        memory.set_shift(self._shift)
        return Point(x, point.gradient + memory.apply(x - point.x))

    def _moved(self, point: Point, x: Array) -> Point:
        if not self._space.any(x != point.x):
            return point
        return Point(x, point.gradient + self._hessian(x - point.x))

    def _conjugate_gradients(self, point: Point, sets: Sets, budget: int) -> Point:
        """Towards the minimiser on the inactive nodes, which may lie outside the bounds."""
        space, memory = self._space, self._memory
        direction, previous, first = np.zeros(space.size), math.inf, None
        while True:
            slope = point.gradient + sets.slope
            descent = -memory.solve(slope, sets.inactive)
            energy = -space.dot(slope, descent)
            first = first or energy
            outside = self._box.nearest(point.x, sets) - point.x
            goal = 2 * self._forcing**2 * -self._change(point)
            # Once the masks are further off than the solve, they have to be found again.
            if space.any(outside != 0):
                goal = max(goal, thresholds.PASS_REDUCTION**2 * first)
            if energy <= max(goal, 0.0) or (self.actions >= budget and previous < math.inf):
                return point
            direction, previous = descent + energy / previous * direction, energy
            action = self._hessian(direction)
            length = energy / space.dot(direction, action)
            point = Point(point.x + length * direction, point.gradient + length * action)

    def _hessian(self, v: Array) -> Array:
        product = self._product(v)
        if (curvature := self._space.dot(v, product)) <= 0:
            raise NegativeCurvature(curvature / self._space.dot(v, self._metric.apply(v)))
        return product

    def _product(self, v: Array) -> Array:
        self._pairs.append((v, self._action(v)))
        self.actions += 1
        return self._pairs[-1][1] + self._shift * self._metric.apply(v)

    def _learn(self) -> None:
        self._memory.learn(self._pairs)
        self._pairs = []

    def _change(self, point: Point) -> float:
        u = self._centre.x
        smooth = self._space.dot(point.x - u, (self._centre.gradient + point.gradient) / 2)
        return smooth + self._metric.l1_change(u, point.x)

    def _lowest_between(self, start: Point, end: Point) -> Point:
        """On a segment between two points within the bounds. The L¹ cost is taken as linear."""
        d = end.x - start.x
        slope = self._space.dot(start.gradient, d) + self._metric.l1_change(start.x, end.x)
        curvature = self._space.dot(end.gradient - start.gradient, d)
        if (
            slope >= 0 or self.is_cut_short
        ):  # what lies beyond a ridge of the model says little about J
            return start
        length = 1.0 if slope + curvature <= 0 else -slope / curvature
        if self._excess(start.x + length * d) > 0 > self._excess(start.x):
            length = brentq(lambda t: self._excess(start.x + t * d), 0, length)
            self.is_cut_short = True
        return start.towards(end, length)
