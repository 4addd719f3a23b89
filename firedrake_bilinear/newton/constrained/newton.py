"""The safeguarded iteration under constraints.

A step solves the subproblem, and is judged by the cost plus a price times each violation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.iteration import Dual, Geometry, Infeasible, Iterate
from firedrake_bilinear.newton.learning import LearningNewton
from firedrake_bilinear.newton.model.memory import orthonormalising
from firedrake_bilinear.newton.model.point import ModelStep
from firedrake_bilinear.newton.safeguard import Progress, Safeguard, Trial
from firedrake_bilinear.newton.safeguarded import Outcome
from firedrake_bilinear.newton.stopping import Tolerance

from .lagrangian import Lagrangian
from .restoration import Restoration
from .rows import Rows
from .subproblem import Solution, Subproblem
from .tolerances import ConstraintTolerances


class Unreachable(Exception):
    """The linearised constraints cannot be met within the bounds."""


@dataclass(frozen=True)
class ConstrainedStep(ModelStep):
    multipliers: Any = None
    slope: float = 0.0  # of the merit function
    is_concave: bool = False
    is_cut_short: bool = False


class ConstrainedNewton(LearningNewton):
    objective: Lagrangian
    LOOSEST_FORCING = thresholds.LOOSEST_FORCING

    def __init__(self, objective: Lagrangian, geometry: Geometry, tolerance: Tolerance) -> None:
        super().__init__(objective, geometry, tolerance)
        self.limits, self._geometry = objective.limits, geometry
        self._rows = Rows(objective, geometry.rows)
        groups = self.limits.groups
        self._prices = np.zeros(groups)
        #: How far a unit multiplier moves each group, and ρ in the reciprocal of that.
        self._compliance, self._stiffness = np.zeros(groups), thresholds.FIRST_STIFFNESS
        self.allowed = ConstraintTolerances(objective, tolerance)
        self._linearised_at: Array | None = None
        #: A shift would slow the convex directions too, so a concave model is curbed by a radius.
        self._radius = math.inf
        self._linearise()

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        now, is_shown, values = start, False, self.objective.values
        lasting = self.limits.violation(values) * self.limits.is_unreached
        if broken := self.limits.describe(lasting, self.allowed.of_entries(values)):
            yield start
            raise Infeasible(
                f"no feasible point exists: the model violates {broken}, which no control reaches"
            )
        while True:
            try:
                for count, now in enumerate(super().iterates(now)):  # noqa: B020
                    if count or not is_shown:
                        yield now
                return
            except Unreachable:
                for now in Restoration(self, self._geometry).towards_feasibility(now):  # noqa: B020
                    yield now
                is_shown = True

    def iterate(self, u: Array, value: float, gradient: Array) -> Iterate:
        """The residual includes the constraints' own, in units of their tolerances."""
        at, limits = super().iterate(u, value, gradient), self.limits
        if at.tolerance == 0:  # the control and J are zero, and give it no size
            at = replace(at, tolerance=thresholds.TIGHTEST_RATIO * (at.residual or 1.0))
        values, multipliers = self.objective.values, self.objective.multipliers
        push = self._compliance[limits.group] * multipliers
        slackness = np.clip(-push, values - limits.upper, values - limits.lower)
        residual = max(at.residual, at.tolerance * self.infeasibility(slackness, values))
        violation = float(limits.largest(limits.violation(values)).max())
        return replace(at, residual=residual, dual=Dual(values, multipliers, violation))

    def infeasibility(self, violation: Array, values: Array) -> float:
        """The largest violation, with each entry in units of its own tolerance."""
        return self.limits.space.max(np.abs(violation) / self.allowed.of_entries(values))

    def critical_subspace(self, nodes: Mask) -> Callable[[Array], Array]:
        """A constraint whose multiplier is nearly zero may be left, so it does not restrict."""
        limits, objective = self.limits, self.objective
        push = np.abs(self._compliance[limits.group] * objective.multipliers)
        is_binding = (push > 10 * self.allowed.of_entries(objective.values)) | (
            limits.lower == limits.upper
        )
        rows = Rows(objective, capacity=0)
        rows.fetch(is_binding)
        normals = rows.matrix * nodes
        for _ in range(2 if len(normals) else 0):
            normals = (
                orthonormalising(
                    self.space.products(normals, normals), thresholds.INDEPENDENT_VECTORS
                )
                @ normals
            )
        return lambda v: v * nodes - self.space.products(normals, v) @ normals

    def _goal(self, now: Iterate) -> float:
        """Stopping early on purpose is no reason to break a constraint."""
        assert now.dual
        is_feasible = (
            self.infeasibility(self.limits.violation(now.dual.values), now.dual.values) <= 1
        )
        return super()._goal(now) if is_feasible else now.tolerance

    def _linearise(self) -> None:
        """Fetch what depends on the accepted point alone."""
        objective, limits, rows = self.objective, self.limits, self._rows
        if self._linearised_at is objective.centre:
            return
        self._linearised_at = objective.centre
        rows.renew()
        rows.fetch(limits.is_number)
        self.memory.set_shift(0.0)
        ones, reach = limits.is_limited.astype(float), np.zeros(limits.groups)
        for group, volume in enumerate(limits.sums(ones)):
            if not volume:
                continue
            unit = ones * (limits.group == group)
            normal = (objective if rows.missing(unit > 0) else rows).transposed(unit)
            self._compliance[group] = (
                self.space.dot(normal, self.gauge.solve(normal, self.metric.free)) / volume
            )
            reach[group] = self.space.dot(np.abs(normal), np.abs(objective.centre)) / volume
        self.allowed.measure(reach)

    def _minimise_model(self, now: Iterate, safeguard: Safeguard, forcing: float) -> ModelStep:
        self.objective.functional.set_accuracy(hessian=thresholds.CONSTRAINED_ACCURACY)
        self._linearise()
        for _ in range(thresholds.STIFFER_ATTEMPTS):
            step = self._constrained_step(now, safeguard, forcing)
            if not step.is_cut_short or step.descends(self._rounding(now)):
                break
            # It met the radius while the penalty was still too soft to hold the constraints.
            self._stiffness *= thresholds.RELAXATION * thresholds.STIFFER
        return step

    def _constrained_step(
        self, now: Iterate, safeguard: Safeguard, forcing: float
    ) -> ConstrainedStep:
        problem = Subproblem(
            self.objective, self.metric, self.memory, self._rows, safeguard.shift, self._radius
        )
        try:
            self._solve(problem, now, forcing, safeguard.shift)
        finally:
            solution = problem.finish()
            self.system.iterations += problem.actions
        return replace(
            self._priced(now, solution),
            is_concave=problem.is_concave,
            is_cut_short=problem.is_cut_short,
        )

    def _test(
        self, now: Iterate, model: Any, shift: float, progress: Progress
    ) -> tuple[Trial, Outcome]:
        trial, outcome = super()._test(now, model, shift, progress)
        if trial.agreement < thresholds.POOR_AGREEMENT and (model.is_concave or model.is_cut_short):
            self._radius = thresholds.NARROWER * self.space.norm(trial.step)
            return replace(trial, is_curbed=True), outcome
        if trial.agreement > thresholds.GOOD_AGREEMENT and model.is_cut_short:
            self._radius *= thresholds.WIDER
        return trial, outcome

    def _solve(self, problem: Subproblem, now: Iterate, forcing: float, shift: float) -> None:
        """Until the model's own residual has fallen by ``forcing``."""
        limits, values, goal = self.limits, self.objective.values, forcing * now.residual
        compliance = self._compliance[limits.group]
        # A constraint whose gradient vanishes has no say in this step.
        has_say = compliance > 0
        softness = self._compliance_of_model(shift)[limits.group]
        stiffness = max(thresholds.FIRST_STIFFNESS, self._stiffness / thresholds.RELAXATION)
        problem.penalties = np.divide(
            stiffness, softness, out=np.full_like(softness, 1e-300), where=has_say
        )
        history = [math.inf]
        steps_in_round = 0
        for _ in range(thresholds.MAX_PENALTY_STEPS):
            is_settled = problem.descend(
                problem.gradient(), max(forcing * thresholds.INNER_SHARE, 1e-6)
            )
            steps_in_round += 1
            if problem.is_cut_short:
                break
            if not is_settled and steps_in_round < thresholds.STEPS_IN_A_ROUND:
                continue
            left = now.tolerance * self.infeasibility(
                problem.slackness(compliance) * has_say, values
            )
            if left <= goal and self._is_enough(now, problem, left):
                step = (
                    problem.control
                    - self.gauge.project(problem.control, problem.gradient()).control
                )
                if self.space.norm(step) <= goal or steps_in_round >= thresholds.STEPS_IN_A_ROUND:
                    break
                continue
            history.append(left)
            if (
                len(history) > thresholds.STAGNANT_ROUNDS + 1
                and left > thresholds.STAGNATION * history[-1 - thresholds.STAGNANT_ROUNDS]
            ):
                if (
                    self.infeasibility(problem.violation * has_say, values)
                    > thresholds.CLEARLY_INFEASIBLE
                ):
                    raise Unreachable
                break
            problem.estimates, steps_in_round = problem.multipliers, 0
            if left > thresholds.BRISK * history[-2] and stiffness < thresholds.MOST_STIFFNESS:
                stiffness *= thresholds.STIFFER
                problem.penalties = problem.penalties * thresholds.STIFFER
        self._stiffness = stiffness
        if not self.limits.space.any(has_say & (problem.multipliers != 0)) and self._is_stuck(
            now, problem
        ):
            raise Unreachable

    def _is_enough(self, now: Iterate, problem: Subproblem, left: float) -> bool:
        """A violation that is small beside the residual may still outweigh the whole gain."""
        prices = self._prices
        descends = self._priced(now, problem.so_far()).descends(self._rounding(now))
        self._prices = prices
        return descends or left <= thresholds.INNER_SHARE * now.tolerance

    def _compliance_of_model(self, shift: float) -> Array:
        """The gauge may be far stiffer than the model's softest directions."""
        ratio = max(self.gauge.tikhonov) / max(self.metric.tikhonov)
        return self._compliance * ratio / (self.memory.rest + shift)

    def _is_stuck(self, now: Iterate, problem: Subproblem) -> bool:
        """Whether J is stationary, and a violated constraint shows no way to go."""
        is_violated = self.infeasibility(problem.violation, self.objective.values) > 1
        return is_violated and self.space.norm(problem.control - now.control) <= now.tolerance

    def _priced(self, now: Iterate, solution: Solution) -> ConstrainedStep:
        """Set the prices so that the step lowers the merit function."""
        limits, objective = self.limits, self.objective
        before, after = (
            limits.norms(limits.violation(objective.values + z)) for z in (0.0, solution.shifts)
        )
        slope = super()._slope(now, ModelStep(solution.control, 0.0)) - limits.space.dot(
            objective.multipliers, solution.shifts
        )
        needed = thresholds.PRICE_MARGIN * limits.norms(solution.multipliers)
        self._prices = np.maximum(needed, (self._prices + needed) / 2)
        change, relief = slope + solution.curvature / 2, float(self._prices @ (before - after))
        if 0 < relief < thresholds.PRICE_MARGIN * change:
            self._prices *= thresholds.PRICE_MARGIN * change / relief
            relief = thresholds.PRICE_MARGIN * change
        return ConstrainedStep(
            solution.control,
            change - relief,
            multipliers=solution.multipliers,
            slope=slope - relief,
        )

    def _evaluate(self, now: Iterate, model: Any, length: float, u: Array) -> tuple[float, float]:
        assert now.dual
        limits, old = self.limits, now.dual.multipliers
        value, change = super()._evaluate(now, model, length, u)
        self.objective.multipliers = (
            model.multipliers if length == 1 else old + length * (model.multipliers - old)
        )
        before, after = (
            limits.norms(limits.violation(c)) for c in (now.dual.values, self.objective.values)
        )
        return value, change + float(self._prices @ (after - before))

    def _slope(self, now: Iterate, model: Any) -> float:
        return model.slope

    def _rounding(self, now: Iterate) -> float:
        assert now.dual
        # The model's constraints are met only to their tolerance.
        return (
            super()._rounding(now)
            + float(self._prices @ self.allowed.of_groups(now.dual.values)) * thresholds.INNER_SHARE
        )

    def _overruling_residual(self, now: Iterate, progress: Progress, change: float) -> float:
        """Curved constraints make a merit function refuse steps that converge superlinearly."""
        violations = self.limits.norms(self.limits.violation(self.objective.values))
        if self.objective.latest_cost() - now.value <= self._prices @ (
            violations + self._violations(now)
        ):
            return thresholds.SUFFICIENT_CONTRACTION * progress.least_residual
        return super()._overruling_residual(now, progress, change)

    def _violations(self, at: Iterate) -> Array:
        assert at.dual
        return self.limits.norms(self.limits.violation(at.dual.values))
