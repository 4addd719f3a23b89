"""The method of multipliers on the SQP subproblem, and the merit function that its step lowers.

For a limit on the state it follows the path of Moreau-Yosida penalties, on Hessian actions and no
state solve. Where the linearised constraints are out of reach, the violated ones become elastic:
their multipliers are then given, and the step lowers the cost plus so much times the violation.
"""

from __future__ import annotations

import math

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.metric.obstacle import ObstacleProblem
from firedrake_bilinear.newton.state import Point, State, Step

from .augmented_model import AugmentedModel
from .infeasibility import Farkas
from .problem import SHARE_OF_TOLERANCE, ConstrainedProblem
from .scales import Scales

#: Of the subproblem. A Newton step within it gets a share of that, down to the last number.
LOOSEST_FORCING, INNER_SHARE, TIGHTEST_INNER = 0.1, 0.1, 1e-6
MAX_ROUNDS, MAX_NEWTON_STEPS = 25, 8

# The penalty ρ, times the scale of the Schur complement

#: It starts where the masks are still easy to find, and ends where rounding tells.
FIRST_PENALTY, LARGEST_PENALTY = 100.0, 1e11
#: Its factor from one round to the next.
GROWTH = 10.0
#: The next subproblem starts this much lower.
RELAXATION = 100.0

# The merit function's π

#: Over the norm of the multipliers.
MARGIN = 1.5
#: Its least share of the multiplier that could balance J, so that no step violates for free.
LEAST_SHARE = 0.1


class MethodOfMultipliers:
    def __init__(
        self,
        problem: ConstrainedProblem,
        point: Point,
        state: State,
        model: AugmentedModel,
        scales: Scales,
    ) -> None:
        assert point.dual
        self._problem, self._limits, self._dual = problem, problem.limits, point.dual
        self._point, self._state, self._model, self._scales = point, state, model, scales
        self.penalty = max(FIRST_PENALTY, state.penalty / RELAXATION)
        #: For each group. One that is violated and has no slope is out of reach at once.
        self.is_elastic = (scales.violations > 0) & (point.dual.linearisation.schur == 0)

    def run(self, forcing: float) -> None:
        """Until the subproblem's own residual has fallen by ``forcing``."""
        model, goal, previous = self._model, forcing * self._point.residual, math.inf
        for _ in range(MAX_ROUNDS):
            # i. Minimise the augmented model.
            self._minimise(forcing, goal)
            if model.is_unbounded:
                return

            # ii. Give up constraints that are out of reach.
            is_feasible = self._is_feasible(goal)
            if self._is_out_of_reach(is_feasible):
                self.is_elastic = self._scales.violations > 0
                continue
            left = self._residual()
            if is_feasible or (self.penalty == LARGEST_PENALTY and left > previous / 2):
                return

            # iii. Update the multipliers, and raise the penalty.
            model.estimates, previous = model.multipliers, left
            self.penalty = min(GROWTH * self.penalty, LARGEST_PENALTY)

    def step(self) -> tuple[Step, Array]:
        """The model's step so far, and the π for which it lowers the merit function."""
        limits, model, point, state = self._limits, self._model, self._point, self._state
        space, metric = self._problem.space, self._problem.metric
        s, y = model.control - point.control, model.multipliers
        slope = space.dot(point.gradient, s) - limits.dot(self._dual.multipliers, model.slopes)
        slope += metric.l1_change(point.control, model.control)
        change = slope + space.dot(s, model.image) / 2

        needed = np.maximum(MARGIN * limits.norms(y), LEAST_SHARE * self._scales.balancing)
        relaxed = np.maximum(needed, (needed + state.merit_penalties) / 2)  # Powell's rule
        penalties = np.where(self.is_elastic, self._scales.elastic, relaxed)
        after = limits.norms(limits.violation(point.constraints + model.slopes))
        decrease = float(penalties @ (limits.norms(self._dual.violations) - after))
        if 0 < decrease < MARGIN * change and not self.is_elastic.any():
            penalties, decrease = penalties * MARGIN * change / decrease, MARGIN * change

        predicted = change - decrease - state.regularisation * space.dot(s, metric.apply(s)) / 2
        step = Step(
            model.control,
            predicted=predicted,
            slope=slope - decrease,
            is_convex=model.is_convex,
            multipliers=y,
            actions=model.actions,
        )
        return step, penalties

    def _minimise(self, forcing: float, goal: float) -> None:
        model, scales, group = self._model, self._scales, self._limits.group
        # The quadratic that touches π ‖violation‖ at the iterate, and lies above it elsewhere.
        elastic = scales.elastic / np.where(self.is_elastic, scales.violations, 1.0)
        model.penalties = np.where(self.is_elastic, elastic, self.penalty / scales.schur)[group]
        model.estimates = model.estimates * ~self.is_elastic[group]
        for _ in range(MAX_NEWTON_STEPS):
            inner = max(INNER_SHARE * forcing, TIGHTEST_INNER)
            is_settled = model.newton_step(inner if model.is_convex else LOOSEST_FORCING)
            # Only the last round needs to be accurate, and none on a model that is not convex.
            if model.is_unbounded or (
                is_settled
                and (not (model.is_convex and self._is_feasible(goal)) or self._is_stationary(goal))
            ):
                return

    def _residual(self) -> float:
        """Of the constraints that are not elastic, in the units of the iterate's own."""
        model, dual, limits = self._model, self._dual, self._limits
        values, schur = self._point.constraints + model.slopes, dual.linearisation.schur
        own = self._problem.complementarity(values, model.multipliers, schur)
        return self._point.tolerance * limits.max(
            own * ~self.is_elastic[limits.group] / dual.tolerances
        )

    def _is_feasible(self, goal: float) -> bool:
        """A violation that is small beside the residual may still outweigh the whole gain."""
        if (left := self._residual()) <= SHARE_OF_TOLERANCE * self._point.tolerance:
            return True
        return left <= goal and self.step()[0].predicted < 0

    def _is_stationary(self, goal: float) -> bool:
        problem, model, x = self._problem, self._model, self._model.control
        metric, gradient = problem.residual_metric, model.gradient()
        projection = ObstacleProblem(metric, problem.space, model.box, x, gradient).solve()
        return problem.space.norm(x - projection.control) <= goal

    def _is_out_of_reach(self, is_feasible: bool) -> bool:
        """In the trust region, or once a step has failed, for multipliers that grow moderately."""
        model, is_violated = self._model, (self._scales.violations > 0) & ~self.is_elastic
        if not is_violated.any():
            return False
        is_dear = self._limits.norms(model.multipliers) > self._scales.elastic
        if self._state.radius and np.any(is_dear & is_violated):
            return True
        return not is_feasible and Farkas(self._problem, self._point, model.multipliers).excludes(
            model.box, model.control
        )
