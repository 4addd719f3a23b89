"""When the linearised constraints cannot be met: minimise the violation, and leave J aside."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.metric.diagonal import DiagonalMetric
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.iteration import Geometry, Infeasible, Iterate, Stalled
from firedrake_bilinear.newton.model.memory import Memory
from firedrake_bilinear.newton.model.point import ModelStep
from firedrake_bilinear.newton.safeguard import Progress, Safeguard
from firedrake_bilinear.newton.safeguarded import SafeguardedNewton

from .lagrangian import Lagrangian
from .rows import Rows
from .subproblem import Subproblem


class Restoration(SafeguardedNewton):
    """Newton's method on ½ Σ w ‖violation‖², with each group in units of its tolerance.

    ``main`` is the constrained iteration, whose iterates these are passed off as.
    """

    objective: Lagrangian

    def __init__(self, main: Any, geometry: Geometry) -> None:
        objective, limits = main.objective, main.limits
        self._main, self.limits = main, limits
        # The L¹ cost is set aside with J.
        box = replace(objective.box, l1_weight=np.zeros(objective.space.size))
        metric = DiagonalMetric(objective.space, box, [1.0] * len(objective.space.fields))
        super().__init__(objective, Geometry(metric, metric), main.tolerance)
        self.system = main.system
        self._memory, self._rows = (
            Memory(metric, geometry.rank, rescales=True),
            Rows(objective, geometry.rows),
        )
        self._weights = np.ones(limits.space.size)

    def towards_feasibility(self, start: Iterate) -> Iterator[Iterate]:
        """Iterate until the violation has fallen far, or raise ``Infeasible``."""
        now = self._begin(start.control)
        first, progress = now.value, Progress(now.value, now.residual, now.residual, now.residual)
        while True:
            try:
                old, now = now, self._accept(now, self._step(now, progress))
            except Stalled:
                old = now
            progress.note_step(old.residual, now.residual)
            yield self._as_main(now)
            if now.value <= thresholds.RESTORED * first:
                return
            if (
                old.value - now.value <= thresholds.LEAST_RELIEF * old.value
                and now.safeguard.shift <= old.safeguard.shift
            ):
                raise Infeasible(self._verdict())
            now = self._resume(now)

    def iterate(self, u: Array, value: float, gradient: Array) -> Iterate:
        projection = self.metric.project(u, gradient)
        return Iterate(
            u, value, gradient, projection.sets, self.space.norm(u - projection.control) or 1e-300
        )

    def _begin(self, u: Array) -> Iterate:
        """Scale the cost so that its Newton step is far shorter than a gradient step."""
        objective, limits, space = self.objective, self.limits, self.space
        self._weights = self._main.allowed.of_groups(objective.values)[limits.group] ** -2.0
        size = space.magnitude(u, self.box.upper - self.box.lower)
        if not space.any(
            objective.transposed(self._weights * limits.violation(objective.values)) != 0
        ):
            u = self.box.project(
                u + thresholds.NUDGE * size * (0.5 + space.noise())
            )  # off a maximum
            objective.value(u)
        self._weights *= thresholds.RESTORATION_WEIGHT * space.dot(size, size) / self._cost()
        return self._resume(self.iterate(u, self._cost(), np.zeros_like(u)))

    def _cost(self) -> float:
        """At the latest point, whose multipliers become the slope of this cost."""
        objective = self.objective
        violation = self.limits.violation(objective.values)
        objective.multipliers, objective.weight = self._weights * violation, 0.0
        return self.limits.space.dot(objective.multipliers, violation) / 2

    def _resume(self, now: Iterate) -> Iterate:
        new = replace(
            self.iterate(now.control, self._cost(), self.objective.gradient()),
            safeguard=now.safeguard,
        )
        self.objective.accept(new.gradient)
        return new

    def _as_main(self, now: Iterate) -> Iterate:
        objective = self.objective
        objective.multipliers, objective.weight = np.zeros_like(objective.values), 1.0
        new = self._main.iterate(now.control, objective.latest_cost(), objective.gradient())
        objective.accept(new.gradient)
        return replace(new, step=now.step or 0.0, cg_iterations=now.cg_iterations)

    def _verdict(self) -> str:
        limits, values = self.limits, self.objective.values
        worst = limits.describe(limits.violation(values), self._main.allowed.of_entries(values))
        return (
            f"no feasible point was found. The least infeasible one violates {worst}. "
            "Widen the limits or the bounds, or start from another control"
        )

    def _set_accuracy(self, now: Iterate) -> None:
        self.objective.functional.set_accuracy(hessian=thresholds.CONSTRAINED_ACCURACY)

    def _minimise_model(self, now: Iterate, safeguard: Safeguard, forcing: float) -> ModelStep:
        limits, objective = self.limits, self.objective
        self._rows.renew()
        self._rows.fetch(limits.is_number)
        # The violation need have no curvature along the constraints, so the metric supplies some.
        problem = Subproblem(objective, self.metric, self._memory, self._rows, safeguard.shift + 1)
        problem.estimates, problem.penalties = np.zeros_like(self._weights), self._weights
        try:
            for _ in range(thresholds.STEPS_IN_A_ROUND):
                if problem.descend(
                    problem.gradient(), thresholds.INNER_SHARE * thresholds.LOOSEST_FORCING
                ):
                    break
        finally:
            solution = problem.finish()
            self.system.iterations += problem.actions
        s = solution.control - now.control
        left = limits.space.dot(self._weights, problem.violation**2) / 2
        return ModelStep(
            solution.control, left - now.value + (solution.curvature - self.space.dot(s, s)) / 2
        )

    def _evaluate(
        self, now: Iterate, model: ModelStep, length: float, u: Array
    ) -> tuple[float, float]:
        self.objective.value(u)
        return (value := self._cost()), value - now.value

    def _stalled(self, failure: EvaluationError | None) -> Stalled:
        return Stalled()
