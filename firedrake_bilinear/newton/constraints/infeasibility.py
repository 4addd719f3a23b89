"""The evidence that constraints cannot be met."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.state import Ending, Point, Status, Step, Verdict

from .farkas import Farkas
from .problem import ConstrainedProblem
from .scales import Scales


@dataclass(frozen=True)
class InfeasibilityTest:
    problem: ConstrainedProblem

    #: A violation that a step changes by less than this share has not changed.
    unchanged: float = Farkas.stationary
    #: Its slope may promise this share, if its curvature takes that back.
    curved: float = 0.5
    #: The relative move by which a stationary violation is tested for a saddle.
    perturbation: float = 0.1
    #: The units that are tried besides, for a field that is zero.
    units: tuple[float, ...] = (1e2, 1e5)

    def unreached_violation(self, point: Point) -> Verdict | None:
        assert point.dual
        limits = self.problem.limits
        lasting = limits.violation(point.constraints) * limits.is_unreached
        if broken := limits.describe(lasting, point.dual.tolerances):
            return Verdict(
                Ending.INFEASIBLE,
                f"no feasible point exists: the model violates {broken}, which no control reaches",
            )
        return None

    def is_stationary(self, point: Point, step: Step, slopes: Array, scales: Scales) -> bool:
        """By the model of an elastic ``step``, which changes the constraints by ``slopes``."""
        assert point.dual and step.multipliers is not None
        limits, weighed = self.problem.limits, Farkas(self.problem, point, step.multipliers)
        nothing = self.unchanged * weighed.gap
        predicted = weighed.gap - weighed.gap_at(point.constraints + slopes)
        # Where neither J nor the trust region has held it back, this is Newton's step for the gap.
        is_newton = step.status is Status.INTERIOR and scales.resistance < nothing
        most = self.curved * weighed.gap if is_newton and step.is_convex else nothing
        if not (predicted < nothing and weighed.decrease(scales.size) < most):
            return False

        # Other constraints may still gain, at no cost to those.
        now = limits.norms(point.dual.violations)
        after = limits.norms(limits.violation(point.constraints + slopes))
        allowed = limits.norms(point.dual.tolerances * limits.is_limited)
        is_free = np.all(after <= (1 + self.unchanged) * now + allowed)
        return not (is_free and np.any(after < now / 2 - allowed))

    def confirm(self, point: Point, step: Step, penalties: Array) -> Verdict | Step:
        """A few evaluations nearby either lower a stationary violation, or give the verdict."""
        assert point.dual and step.multipliers is not None
        problem, limits = self.problem, self.problem.limits
        # The merit ``penalties`` weigh too, lest a move trade one violation for another and back.
        weights = np.array([limits.norms(step.multipliers), penalties])
        now = weights @ limits.norms(point.dual.violations)

        def trial(x: Array) -> tuple[Array, Array]:
            """The relative changes of the weighted violations, and each entry's own."""
            try:
                violations = limits.violation(problem.evaluate(x).constraints)
                return weights @ limits.norms(violations) / now - 1, violations
            except EvaluationError:
                return np.full(2, np.inf), 0 * point.constraints
            finally:
                problem.objective.restore()

        if abs(trial(step.control)[0][0]) > self.unchanged:
            return step  # the linearisation has missed something, and the ratio test decides
        small = np.maximum(point.dual.tolerances, self.unchanged * point.dual.violation)
        is_met = abs(point.dual.violations) <= small
        for x in self._neighbours(point.control):
            changes, violations = trial(x)
            # The way down may bend with a constraint that is met.
            if changes.max() >= -self.unchanged:
                bent = problem.moved_by(point, x, -violations, is_met & (violations != 0))
                x, changes = (x, changes) if bent is None else (bent, trial(bent)[0])
            if changes.max() < -self.unchanged:
                y = 0 * step.multipliers
                return replace(step, control=x, status=Status.ESCAPE, multipliers=y)
        worst = limits.describe(limits.violation(point.constraints), point.dual.tolerances)
        return Verdict(
            Ending.INFEASIBLE,
            f"no feasible point was found. The least infeasible one violates {worst}. "
            "Widen the limits or the bounds, or start from another control",
        )

    def _neighbours(self, u: Array) -> Iterator[Array]:
        space, box = self.problem.space, self.problem.objective.box
        # A control near zero does not show its own size.
        reaches = [space.magnitude(v, box.upper - box.lower) for v in (u, 0 * u)]
        if (is_zero := space.max_by_field(abs(u)) == 0).any():
            reaches += [reaches[0] * space.spread_fields(unit**is_zero) for unit in self.units]
        for reach, offset in product(reaches, (1.0, 0.0)):
            yield box.project(u + self.perturbation * reach * (offset + space.noise()))
