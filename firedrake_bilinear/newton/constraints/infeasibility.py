"""The evidence that constraints cannot be met."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.state import Ending, Point, Status, Step, Verdict

from .problem import ConstrainedProblem

#: A violation is stationary if a step as long as the control could remove only this share of it.
STATIONARY = 1e-4
#: Its slope may promise this share, if its curvature takes that back.
CURVED = 0.5
#: No step is worth more than this many times the control's size.
LONGEST_STEP = 1e3
#: The relative move by which a stationary violation is tested for a saddle.
PERTURBATION = 0.1


class Farkas:
    """The constraints, weighed by the multipliers ``y``. Every feasible point has ``gap`` ≤ 0."""

    def __init__(self, problem: ConstrainedProblem, point: Point, y: Array) -> None:
        assert point.dual
        self._problem, self._u, self._y = problem, point.control, y
        limits = problem.limits
        self._limit = np.where(y > 0, limits.upper, np.where(y < 0, limits.lower, 0.0))
        self._limit = np.where(np.isfinite(self._limit), self._limit, point.constraints)
        self.gap = self.gap_at(point.constraints)
        #: Its gradient.
        self.normal = point.dual.linearisation.jacobian.transposed(y)

    def gap_at(self, values: Array) -> float:
        return self._problem.limits.dot(self._y, values - self._limit)

    def decrease(self, reach: Array, box: Box | None = None) -> float:
        """The most that the linearised gap can fall, within ``reach`` and the bounds."""
        box = box or self._problem.objective.box
        room = np.where(self.normal > 0, self._u - box.lower, box.upper - self._u)
        return self._problem.space.dot(abs(self.normal), np.minimum(room, reach))

    def is_stationary(self, reach: Array, share: float = STATIONARY) -> bool:
        return self.decrease(reach) < share * self.gap

    def excludes(self, box: Box, x: Array) -> bool:
        """Whether no point of ``box`` meets the linearised constraints. ``x`` gives a size."""
        size = self._problem.space.magnitude(
            np.maximum(abs(self._u), abs(x)), box.upper - box.lower
        )
        return self.decrease(LONGEST_STEP * size, box) < self.gap


def unreached_violation(problem: ConstrainedProblem, point: Point) -> Verdict | None:
    assert point.dual
    lasting = problem.limits.violation(point.constraints) * problem.limits.is_unreached
    if broken := problem.limits.describe(lasting, point.dual.tolerances):
        reason = f"no feasible point exists: the model violates {broken}, which no control reaches"
        return Verdict(Ending.INFEASIBLE, reason)
    return None


def check_infeasibility(
    problem: ConstrainedProblem,
    point: Point,
    step: Step,
    slopes: Array,
    resistance: float,
    penalties: Array,
) -> Verdict | Step | None:
    """After an elastic ``step`` that changes the constraints by ``slopes``.

    ``resistance`` is how much J can change. If the violation is stationary, a few evaluations
    nearby either lower it or confirm the verdict.
    """
    assert point.dual and step.multipliers is not None
    space, limits, box, u = problem.space, problem.limits, problem.objective.box, point.control
    weighed = Farkas(problem, point, step.multipliers)
    size = space.magnitude(u, box.upper - box.lower)
    predicted = weighed.gap - weighed.gap_at(point.constraints + slopes)
    # Where neither J nor the trust region has held it back, this is Newton's step for the gap.
    is_newton = step.status is Status.INTERIOR and resistance < STATIONARY * weighed.gap
    is_level = weighed.is_stationary(size, CURVED if is_newton and step.is_convex else STATIONARY)
    if not (predicted < STATIONARY * weighed.gap and is_level):
        return None

    now, after = map(
        limits.norms, (point.dual.violations, limits.violation(point.constraints + slopes))
    )
    allowed = limits.norms(point.dual.tolerances * limits.is_limited)
    if np.any(after < now / 2 - allowed) and np.all(after <= (1 + STATIONARY) * now + allowed):
        return None  # other constraints can still gain, at no cost to those

    # The merit ``penalties`` weigh too, lest a move trade one violation for another and back.
    weights = np.array([limits.norms(step.multipliers), penalties])

    def relative_changes(x: Array) -> Array:
        try:
            after = limits.norms(limits.violation(problem.evaluate(x).constraints))
            return weights @ after / (weights @ now) - 1
        except EvaluationError:
            return np.full(2, np.inf)
        finally:
            problem.objective.restore()

    if abs(relative_changes(step.control)[0]) > STATIONARY:
        return None  # the linearisation has missed something, and the ratio test decides
    # A control near zero does not show its own size.
    reaches = [size, space.magnitude(0 * u, box.upper - box.lower)]
    if (is_zero := space.max_by_field(abs(u)) == 0).any():
        reaches += [size * space.spread_fields(far**is_zero) for far in (1e2, LONGEST_STEP * 1e2)]
    for reach in reaches:
        for offset in (1.0, 0.0):
            x = box.project(u + PERTURBATION * reach * (offset + space.noise()))
            if relative_changes(x).max() < -STATIONARY:
                return replace(step, control=x, status=Status.ESCAPE, multipliers=0 * slopes)
    worst = limits.describe(limits.violation(point.constraints), point.dual.tolerances)
    return Verdict(
        Ending.INFEASIBLE,
        f"no feasible point was found. The least infeasible one violates {worst}. "
        "Widen the limits or the bounds, or start from another control",
    )
