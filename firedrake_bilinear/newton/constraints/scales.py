"""The sizes, for each group of constraints, that make a subproblem free of units."""

from __future__ import annotations

import numpy as np

from firedrake_bilinear.newton.state import Point

from .farkas import Farkas
from .problem import ConstrainedProblem


class Scales:
    """``level`` is the multiple of the metric that stands in for the model's Hessian."""

    #: Of the multiplier that would remove a violation if H were the metric, an elastic one's least.
    least_share = 0.01

    def __init__(self, problem: ConstrainedProblem, point: Point, level: float) -> None:
        assert point.dual
        limits, space, metric, dual = problem.limits, problem.space, problem.metric, point.dual
        self.size = size = (
            space.magnitude(point.control, metric.box.upper - metric.box.lower) * metric.free
        )
        #: The norm of the violation, or zero where the constraints hold.
        is_violated = limits.largest(dual.violations / dual.tolerances) > 1
        self.violations = limits.norms(dual.violations) * is_violated

        # A constraint with no slope is taken to change by its own size when the control does.
        own = limits.norms(np.maximum(abs(dual.violations), abs(point.constraints)))
        own[own <= limits.norms(dual.tolerances)] = 1.0
        guess = own**2 / (space.dot(size, metric.nu * size) or 1.0)
        # The residual's metric may be far stiffer than the model's softest directions.
        ratio = max(problem.residual_metric.tikhonov) / max(metric.tikhonov)
        schur, reach = dual.linearisation.schur, dual.linearisation.reach
        #: How far a unit multiplier moves the constraints.
        self.schur = np.where(schur > 0, ratio * schur, guess) / level

        pull = Farkas(problem, point, dual.multipliers)
        #: How much J can change in a step of the control's ``size``.
        self.resistance = space.dot(abs(point.gradient - pull.normal), size)
        #: The multiplier that could balance J's gradient.
        self.balancing = self.resistance / np.where(reach > 0, reach, own)
        #: The least multiplier of an elastic constraint.
        self.elastic = np.maximum(self.balancing, self.least_share * self.violations / self.schur)
