"""Starting a solve from the result of a neighbouring problem."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.bounds.quasi_newton import QuasiNewton
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.newton.state import LowRank
from firedrake_bilinear.solver.metrics import Estimates, Metrics


@dataclass(frozen=True)
class WarmStart:
    """``origin`` has the neighbour's control and multipliers, and ``change`` predicts theirs."""

    origin: Array
    change: Array | None
    preconditioner: LowRank
    estimates: Estimates

    @property
    def known(self) -> Estimates | None:
        """Those that need not be measured again: the tape gives the rest of their metric."""
        return None if self.estimates.kind in ("diagonal", "given") else self.estimates

    def begin(self, objective: Objective) -> float:
        """Accept the prediction, unless it is worse than the origin. Return its cost."""
        u, multipliers = np.split(self.origin, [objective.space.size])
        u = objective.box.project(u)
        if self.change is not None:
            x, predicted = np.split(self.origin + self.change, [u.size])
            # The prediction holds on the origin's side of a kink, and for a multiplier's own sign.
            x = objective.box.project(np.where((u * x < 0) & (objective.box.l1_weight > 0), 0, x))
            predicted = np.where(predicted * multipliers > 0, predicted, 0.0)
            weights = np.maximum(abs(multipliers), abs(predicted))
            if self._merit(objective, u, weights) > self._merit(objective, x, weights):
                if isinstance(objective, Lagrangian):
                    objective.multipliers = predicted
                objective.accept(objective.gradient())
                return objective.latest_cost()
        return objective.start_at(u, multipliers if isinstance(objective, Lagrangian) else None)

    def carried(self, metrics: Metrics) -> LowRank:
        """What H had beyond the old metric, as a correction of the new one."""
        old = self.preconditioner
        if old.images is None or metrics.estimates.kind != self.estimates.kind:
            return metrics.preconditioner
        level, kept = old.level if self.known else 1.0, old.values > old.level
        known = LowRank(level, old.values[kept] - old.level + level, old.images[kept])
        preconditioner = QuasiNewton(metrics.steps, metrics.rank, False, known, 0.0)
        if metrics.steps.is_diagonal:  # any other has done so
            preconditioner.rebase()
            return replace(preconditioner.known, vectors=None)
        return preconditioner.known

    @staticmethod
    def _merit(objective: Objective, u: Array, weights: Array) -> float:
        with suppress(EvaluationError):
            cost = objective.cost(u)
            if isinstance(objective, Lagrangian):
                limits = objective.limits
                cost += 2 * limits.dot(weights, abs(limits.violation(objective.values)))
            return cost
        return math.inf
