"""Minimising a quadratic model within bounds, by primal-dual active-set iterations.

Each iteration finds its masks on the preconditioner, which takes no Hessian action. It then moves
the active nodes to their bounds and runs CG on the others, as the paper's Newton step does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.metric.obstacle import ObstacleProblem, Operator

from .quasi_newton import Pair

FLAT = 1e-10


class Preconditioner(Operator, Protocol):
    """It stands in for H + ``regularisation`` P, and improves with each action of H."""

    regularisation: float

    def update(self, pairs: list[Pair]) -> None:
        """Take the actions in, and empty the list."""


@dataclass(frozen=True)
class ModelPoint:
    """A point, which may lie outside the bounds, and the model's gradient there."""

    x: Array
    gradient: Array


class QuadraticModel:
    """⟨g, s⟩ + ½⟨s, (H + λP) s⟩ + γ‖u + s‖₁ − γ‖u‖₁ as a function of u + s, within ``box``.

    Less curvature than the share ``flat`` of the metric's counts as none.
    """

    max_iterations = 20
    #: CG that has left the bounds stops for new masks once its residual has fallen by this factor.
    reduction_outside = 0.1

    def __init__(
        self,
        centre: ModelPoint,
        hessian: Callable[[Array], Array],
        metric: Metric,
        box: Box,
        preconditioner: Preconditioner,
        flat: float = FLAT,
    ) -> None:
        self._centre, self._hessian, self._metric, self._box = centre, hessian, metric, box
        self._space, self._preconditioner, self._flat = metric.space, preconditioner, flat
        self._pairs: list[Pair] = []
        self.actions = 0
        #: Whether all the curvature that was met is positive.
        self.is_convex = True
        #: The rise in λ that would have made it so.
        self.deficit = 0.0

    def minimise(self, forcing: float, budget: int, follows_curvature: bool) -> ModelPoint:
        """Until what is left to gain is within ``forcing``² of the gain so far.

        After ``budget`` Hessian actions, any descent will do. Negative curvature ends it, unless it
        ``follows_curvature``, for which the box must be finite.
        """
        space, box = self._space, self._box
        best = point = self._centre
        sets = None
        for _ in range(self.max_iterations):
            # a. The masks.
            target, sets, is_settled = self._obstacle_problem(point).solve(sets)
            spent = self.actions
            if is_settled and spent and (last := self._without_an_action(point, target, forcing)):
                return last
            if spent >= budget and best is not self._centre:
                break

            # b. The active nodes go to their bounds.
            if space.any(~sets.inactive & (target != point.x)):
                point = self._moved(point, target)
                best = self._lowest_between(best, point)
                self._preconditioner.update(self._pairs)

            # c. CG on the inactive ones.
            point = self._conjugate_gradients(point, sets, forcing, budget)
            inside = box.nearest(point.x, sets)
            is_last = self.actions >= budget or self.actions == spent
            is_wanted = is_last or best is self._centre or not space.any(inside != point.x)
            if is_wanted and self.is_convex:
                best = self._lowest_between(best, self._moved(point, inside))
            self._preconditioner.update(self._pairs)

            # d. Negative curvature.
            if not self.is_convex:
                return self._descend(best, forcing, budget) if follows_curvature else best
            if self.actions == spent:
                break
        return best

    def change(self, point: ModelPoint) -> float:
        """Of the model, from its centre."""
        u = self._centre.x
        smooth = self._space.dot(point.x - u, (self._centre.gradient + point.gradient) / 2)
        return smooth + self._metric.l1_change(u, point.x)

    def _without_an_action(self, point: ModelPoint, x: Array, forcing: float) -> ModelPoint | None:
        """The model at ``x``, if that is so near that the preconditioner can stand in for H."""
        image = self._preconditioner.apply(x - point.x)
        end, gain = ModelPoint(x, point.gradient + image), self._space.dot(x - point.x, image) / 2
        return end if gain <= forcing**2 * -self.change(end) else None

    @PETSc.Log.EventDecorator("BilinearCG")
    def _conjugate_gradients(
        self, point: ModelPoint, sets: Sets, forcing: float, budget: int
    ) -> ModelPoint:
        """Towards the minimiser on the inactive nodes, which may lie outside the bounds."""
        space = self._space
        direction, previous, first = np.zeros(space.size), math.inf, None
        while self.is_convex:
            slope = point.gradient + sets.slope
            descent = -self._preconditioner.solve(slope, sets.inactive)
            energy = -space.dot(slope, descent)
            first = first or energy
            goal = 2 * forcing**2 * -self.change(point)
            if space.any(self._box.nearest(point.x, sets) != point.x):
                goal = max(goal, self.reduction_outside**2 * first)
            if energy <= max(goal, 0.0) or (self.actions >= budget and previous < math.inf):
                break
            direction, previous = descent + energy / previous * direction, energy
            action = self._product(direction)
            if self.is_convex:
                length = energy / space.dot(direction, action)
                point = ModelPoint(point.x + length * direction, point.gradient + length * action)
        return point

    def _descend(self, point: ModelPoint, forcing: float, budget: int) -> ModelPoint:
        """Follow a model that is not convex towards the bounds, by quasi-Newton steps on it."""
        while self.actions < budget or point is self._centre:
            target = self._obstacle_problem(point).solve().control
            move = target - point.x
            left = self._space.dot(move, self._preconditioner.apply(move)) / 2
            if left <= forcing**2 * -self.change(point):
                break
            lower = self._lowest_between(point, self._moved(point, target))
            self._preconditioner.update(self._pairs)
            if lower is point:
                break
            point = lower
        return point

    def _obstacle_problem(self, point: ModelPoint) -> ObstacleProblem:
        """The model at ``point``, with the preconditioner in the place of its Hessian."""
        return ObstacleProblem(
            self._preconditioner, self._space, self._box, point.x, point.gradient
        )

    def _moved(self, point: ModelPoint, x: Array) -> ModelPoint:
        if not self._space.any(x != point.x):
            return point
        return ModelPoint(x, point.gradient + self._product(x - point.x))

    def _product(self, v: Array) -> Array:
        self._pairs.append((v, action := self._hessian(v)))
        self.actions += 1
        image = self._metric.apply(v)
        action = action + self._preconditioner.regularisation * image
        curvature = self._space.dot(v, action) / (self._space.dot(v, image) or math.inf)
        self.deficit = max(self.deficit, self._flat - curvature)
        self.is_convex &= curvature > self._flat
        return action

    def _lowest_between(self, start: ModelPoint, end: ModelPoint) -> ModelPoint:
        """On a segment between two points within the bounds. The L¹ cost is taken as linear."""
        d, difference = end.x - start.x, end.gradient - start.gradient
        slope = self._space.dot(start.gradient, d) + self._metric.l1_change(start.x, end.x)
        curvature = self._space.dot(difference, d)
        if slope >= 0:  # what lies beyond a ridge of the model says little about J
            return start
        if slope + curvature <= 0:  # exactly, so that active nodes stay on their bounds
            return end
        length = -slope / curvature
        return ModelPoint(start.x + length * d, start.gradient + length * difference)
