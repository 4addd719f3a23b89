"""The evidence that constraints cannot be met."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.state import Ending, Point, Status, Step, Verdict

from .problem import ConstrainedProblem

#: A violation is stationary if a step as long as the control could remove only this share of it.
STATIONARY = 1e-4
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
    problem: ConstrainedProblem, point: Point, step: Step, slopes: Array
) -> Verdict | Step | None:
    """After an elastic ``step`` that changes the constraints by ``slopes``.

    If the violation is stationary, a few evaluations nearby either lower it or confirm the verdict.
    """
    assert point.dual and step.multipliers is not None
    space, limits, box, u = problem.space, problem.limits, problem.objective.box, point.control
    weighed = Farkas(problem, point, step.multipliers)
    size, enough = space.magnitude(u, box.upper - box.lower), STATIONARY * weighed.gap
    predicted = weighed.gap - weighed.gap_at(point.constraints + slopes)
    if not max(predicted, weighed.decrease(size)) < enough:
        return None

    weights = limits.norms(step.multipliers)
    before = weights @ limits.norms(point.dual.violations)

    def relative_change(x: Array) -> float:
        try:
            after = limits.norms(limits.violation(problem.evaluate(x).constraints))
            return float(weights @ after / before - 1)
        except EvaluationError:
            return math.inf
        finally:
            problem.objective.restore()

    if abs(relative_change(step.control)) > STATIONARY:
        return None  # the linearisation has missed something, and the ratio test decides
    # A control near zero does not show its own size.
    for reach in (size, space.magnitude(0 * u, box.upper - box.lower)):
        for offset in (1.0, 0.0):
            x = box.project(u + PERTURBATION * reach * (offset + space.noise()))
            if relative_change(x) < -STATIONARY:
                return replace(step, control=x, status=Status.ESCAPE, multipliers=0 * slopes)
    worst = limits.describe(limits.violation(point.constraints), point.dual.tolerances)
    return Verdict(
        Ending.INFEASIBLE,
        f"no feasible point was found. The least infeasible one violates {worst}. "
        "Widen the limits or the bounds, or start from another control",
    )
