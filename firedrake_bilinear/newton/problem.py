"""What is minimised, and how far a control is from solving u = Proj(u − P⁻¹∇J)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.space import ControlSpace

from .objective import Objective
from .state import Evaluation, Point, State
from .tolerance import Tolerance

#: The relative error of a computed J.
ROUNDING = 1e-13


class Problem(Protocol):
    """The tape stands at the accepted point, or at a trial until that is accepted or rejected."""

    space: ControlSpace
    #: P, in which steps are measured.
    metric: Metric
    #: That of the projection formula. It is P, unless J has no regulariser.
    residual_metric: Metric

    @property
    def objective(self) -> Objective:
        """J or the Lagrangian, which has the Hessian actions."""

    def start(self, state: State) -> Point:
        """The point at which the objective stands."""

    def evaluate(self, u: Array) -> Evaluation:
        """One state solve."""

    def differentiate(
        self, trial: Evaluation, multipliers: Array | None, point: Point, state: State
    ) -> Point:
        """One adjoint solve, at the latest ``trial``. ``point`` is the accepted one."""

    def accept(self, trial: Point, state: State) -> Point: ...

    def penalty(self, at: Evaluation, state: State) -> float:
        """What the merit function adds to the cost."""

    def rounding(self, point: Point, state: State) -> float:
        """A change in the merit function that means nothing."""

    def critical_subspace(self, point: Point, nodes: Mask) -> Callable[[Array], Array] | None:
        """The orthogonal projection onto the steps that move only ``nodes``, and no constraint.

        There is none if it would exceed the memory budget.
        """

    def held(self, point: Point) -> Mask:
        """The constraints that a small change of the problem leaves at their limits."""

    def has_degenerate_constraints(self, point: Point) -> bool:
        """Whether one is at its limit with no multiplier."""

    def lagrangian_change(self, point: Point, trial: Evaluation) -> float:
        """With the multipliers of ``point``. Infinite if a constraint that has none is broken."""


def is_tikhonov(problem: Problem) -> bool:
    """Whether the Hessian is taken to be ν times the mass, plus a compact operator."""
    return problem.metric.is_diagonal and problem.metric is problem.residual_metric


def is_regularised(problem: Problem) -> bool:
    """Whether it is taken to be a matrix, the metric's, plus a compact operator."""
    return not problem.metric.is_diagonal and problem.metric is problem.residual_metric


class BoundedProblem:
    """J and the L¹ cost, within the bounds."""

    def __init__(
        self, objective: Objective, metric: Metric, residual_metric: Metric, tolerance: Tolerance
    ) -> None:
        self.objective, self.space, self.tolerance = objective, objective.space, tolerance
        self.metric, self.residual_metric = metric, residual_metric

    def start(self, state: State) -> Point:
        objective = self.objective
        at = Evaluation(objective.centre, objective.latest_cost(), np.zeros(0))
        return self.measured(at, objective.centre_gradient, state)

    def evaluate(self, u: Array) -> Evaluation:
        return Evaluation(u, self.objective.cost(u), np.zeros(0))

    def differentiate(
        self, trial: Evaluation, multipliers: Array | None, point: Point, state: State
    ) -> Point:
        return self.measured(trial, self.objective.gradient(), state)

    def accept(self, trial: Point, state: State) -> Point:
        if self.metric.refresh():
            trial = self.measured(trial, trial.gradient, state)
        self.objective.accept(trial.gradient)
        return trial

    def penalty(self, at: Evaluation, state: State) -> float:
        return 0.0

    def rounding(self, point: Point, state: State) -> float:
        return ROUNDING * abs(point.cost)

    def critical_subspace(self, point: Point, nodes: Mask) -> Callable[[Array], Array]:
        return lambda v: v * nodes

    def held(self, point: Point) -> Mask:
        return np.zeros(0, dtype=bool)

    def has_degenerate_constraints(self, point: Point) -> bool:
        return False

    def lagrangian_change(self, point: Point, trial: Evaluation) -> float:
        return trial.cost - point.cost

    def measured(self, at: Evaluation, gradient: Array, state: State) -> Point:
        """Apply the projection formula, which gives the masks and the residual."""
        u, metric = at.control, self.residual_metric
        projection = metric.project(u, gradient)
        residual = self.space.norm(u - projection.control)
        sizes = self.tolerance.sizes(u, state.sizes)
        tolerance = self.tolerance.at(u, at.cost, u - projection.control, metric.tikhonov, sizes)
        tolerance = self.tolerance.tightened(tolerance, u, state.preconditioner)
        goal = max(tolerance, self.tolerance.relative * (state.first_residual or residual))
        return Point(
            u, at.cost, at.constraints, gradient, projection.sets, residual, tolerance, goal, sizes
        )
