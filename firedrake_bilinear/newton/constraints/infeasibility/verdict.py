"""Whether a violation is stationary, and so whether to call the problem infeasible."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.newton.constraints.farkas import Farkas
from firedrake_bilinear.newton.constraints.problem import ConstrainedProblem
from firedrake_bilinear.newton.constraints.scales import Scales
from firedrake_bilinear.newton.state import Ending, Point, Status, Step, Verdict

from .way_out import WayOut


@dataclass(frozen=True)
class InfeasibilityTest:
    problem: ConstrainedProblem

    #: A violation that a step changes by less than this share has not changed.
    unchanged: float = Farkas.stationary
    #: Its slope may promise this share, if its curvature takes that back.
    curved: float = 0.5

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
        search = WayOut(self.problem, point, step.multipliers, penalties)
        if abs(search.trial(step.control).changes[0]) > self.unchanged:
            return step  # the linearisation has missed something, and the ratio test decides
        if (x := search.find()) is not None:
            return replace(step, control=x, status=Status.ESCAPE, multipliers=0 * step.multipliers)
        limits = self.problem.limits
        worst = limits.describe(limits.violation(point.constraints), point.dual.tolerances)
        return Verdict(
            Ending.INFEASIBLE,
            f"no feasible point was found. The least infeasible one violates {worst}. "
            "Widen the limits or the bounds, or start from another control",
        )
