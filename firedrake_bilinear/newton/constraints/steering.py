"""Solving the SQP subproblem, and steering the merit penalty π so that its step makes progress.

The method of multipliers holds the linearised constraints. Where they are out of reach, the
violated ones become elastic: the step then lowers the cost plus π times their violation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.metric.obstacle import ObstacleProblem
from firedrake_bilinear.newton.state import Point, State, Step

from .infeasibility import Farkas
from .problem import SHARE_OF_TOLERANCE, ConstrainedProblem
from .qp.augmented_model import AugmentedModel
from .scales import Scales

#: Of the subproblem. A Newton step within it gets a share of that, down to the last number.
LOOSEST_FORCING, INNER_SHARE, TIGHTEST_INNER = 0.1, 0.1, 1e-6
MAX_ROUNDS, MAX_NEWTON_STEPS = 25, 8

# The penalty ρ, times the scale of the Schur complement

#: It starts where CG can bear it, and ends where rounding tells.
FIRST_PENALTY, LARGEST_PENALTY = 100.0, 1e11
#: Known rows cost CG nothing, so theirs is ahead by this factor, and more near the end.
WITH_ROWS = 1e4
#: Its factor from one round to the next, and π's from one elastic step to the next.
GROWTH = 10.0
#: The next subproblem starts this much lower.
RELAXATION = 100.0

# The merit function's π

#: Over the norm of the multipliers.
MARGIN = 1.5
#: Its least share of the multiplier that could balance J, so that no step violates for free.
LEAST_SHARE = 0.1
#: A step must remove this share of the violation, and keep that share of the gain from it.
PROGRESS = 0.1
#: Once the constraints outweigh J by this factor, a larger π would give the same step.
DOMINANCE = 100.0
MAX_RAISES = 8


class Steering:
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
        # Steps too small for J to tell, which do not end the run, may need a larger ρ.
        factor = GROWTH if state.noisy_trials else 1 / RELAXATION
        self.penalty = float(np.clip(factor * state.penalty, FIRST_PENALTY, LARGEST_PENALTY))
        self._schur = scales.schur
        if state.actions and not state.penalty:
            # Elastic multipliers dwarf J, and so does their part of the Hessian.
            pulls = FIRST_PENALTY * WITH_ROWS * scales.violations
            with np.errstate(all="ignore"):
                give = pulls / self._limits.norms(self._dual.multipliers)
            self._schur = np.where(pulls > 0, np.minimum(scales.schur, give), scales.schur)
        #: For each group, π if it is elastic, and otherwise zero.
        self.elastic = np.zeros(self._limits.groups)

    def run(self, forcing: float) -> None:
        """Until the subproblem's own residual has fallen by ``forcing``."""
        model, scales, limits = self._model, self._scales, self._limits
        # i. Hold the linearised constraints, if a step can.
        if self._hold(forcing):
            return

        # ii. Otherwise raise π until the step goes a share of the way towards them.
        before = limits.norms(self._dual.violations)
        penalties = np.maximum(scales.elastic, self._state.merit_penalties) * (
            scales.violations > 0
        )
        self.elastic = penalties * (limits.norms(model.end.multipliers) > penalties)
        for _ in range(MAX_RAISES):
            if not (self.elastic.any() and self._hold(forcing)):
                self.elastic = penalties
                self._hold(forcing)
            progress = self.elastic @ (before - self._violations())
            wanted = PROGRESS * self.elastic @ before
            is_enough = progress >= wanted and self.step()[0].predicted < -PROGRESS * progress
            if is_enough or model.is_unbounded or self._is_dominant():
                return
            penalties, self.elastic = GROWTH * penalties, GROWTH * self.elastic

    def step(self) -> tuple[Step, Array]:
        """The model's step so far, and the π for which it lowers the merit function."""
        limits, model, point, state = self._limits, self._model, self._point, self._state
        space, metric, end = self._problem.space, self._problem.metric, model.end
        s, y = end.x - point.control, end.multipliers
        slope = space.dot(point.gradient, s) - limits.dot(self._dual.multipliers, end.slopes)
        slope += metric.l1_change(point.control, end.x)
        change = slope + space.dot(s, end.gradient - point.gradient) / 2

        # iii. π covers the multipliers, and the fall in the violation outweighs any rise in J.
        needed = np.maximum(MARGIN * limits.norms(y), LEAST_SHARE * self._scales.balancing)
        old = np.array(state.merit_penalties)
        kept = np.where(old > state.penalty_damping * needed, (needed + old) / 2, old)
        penalties = np.where(self.elastic > 0, self.elastic, np.maximum(needed, kept))
        decrease = float(penalties @ (limits.norms(self._dual.violations) - self._violations()))
        if 0 < decrease < MARGIN * change and not self.elastic.any():
            penalties, decrease = penalties * MARGIN * change / decrease, MARGIN * change

        predicted = change - decrease - state.regularisation * space.dot(s, metric.apply(s)) / 2
        step = Step(
            end.x,
            predicted=predicted,
            slope=slope - decrease,
            is_convex=model.is_convex,
            curvature=model.least_curvature,
            multipliers=y,
            actions=model.actions,
        )
        return step, penalties

    def _hold(self, forcing: float) -> bool:
        """The method of multipliers. Return false if the constraints are out of reach."""
        model, goal, previous = self._model, forcing * self._point.residual, math.inf
        for _ in range(MAX_ROUNDS):
            self._minimise(forcing, goal)
            if model.is_unbounded:
                break
            if self._is_out_of_reach():
                return False
            if self._is_feasible(goal):
                break
            if (left := self._residual()) > previous / 2 and self.penalty == LARGEST_PENALTY:
                return not self._is_far().any()
            model.penalty, previous = replace(model.penalty, estimates=model.end.multipliers), left
            growth = GROWTH**2 if model.kkt.saddle_point else GROWTH
            self.penalty = min(growth * self.penalty, LARGEST_PENALTY)
        return True

    def _minimise(self, forcing: float, goal: float) -> None:
        model, scales, group = self._model, self._scales, self._limits.group
        is_elastic = self.elastic[group] > 0
        ahead = np.clip(1 / forcing, WITH_ROWS, RELAXATION * WITH_ROWS)
        # The quadratic that touches π ‖violation‖ at the iterate, and lies above it elsewhere.
        elastic = (self.elastic / np.where(scales.violations > 0, scales.violations, 1.0))[group]
        for _ in range(MAX_NEWTON_STEPS):
            model.cover()
            held = np.minimum(self.penalty * np.where(model.kkt.known, ahead, 1), LARGEST_PENALTY)
            model.penalty = replace(
                model.penalty,
                estimates=model.penalty.estimates * ~is_elastic,
                weights=np.where(
                    is_elastic, elastic, held * model.kkt.softening / self._schur[group]
                ),
            )
            inner = max(INNER_SHARE * forcing, TIGHTEST_INNER)
            is_settled = model.newton_step(inner if model.is_definite else LOOSEST_FORCING)
            # Only the last round needs to be accurate, and none on a model that is not convex.
            if model.is_unbounded or (
                is_settled
                and (
                    not (model.is_definite and self._is_feasible(goal)) or self._is_stationary(goal)
                )
            ):
                return

    def _violations(self) -> Array:
        """Of each group, after the model's step."""
        return self._limits.norms(
            self._limits.violation(self._point.constraints + self._model.end.slopes)
        )

    def _residual(self) -> float:
        """Of the constraints that are not elastic, in the units of the iterate's own."""
        end, dual, limits = self._model.end, self._dual, self._limits
        values, schur = self._point.constraints + end.slopes, dual.linearisation.schur
        own = self._problem.complementarity(values, end.multipliers, schur)
        return self._point.tolerance * limits.max(
            own * (self.elastic == 0)[limits.group] / dual.tolerances
        )

    def _is_feasible(self, goal: float) -> bool:
        """A violation that is small beside the residual may still outweigh the whole gain."""
        if (left := self._residual()) <= 2 * SHARE_OF_TOLERANCE * self._point.tolerance:
            return True
        return left <= goal and not self._is_far().any() and self.step()[0].predicted < 0

    def _is_far(self) -> Mask:
        """For each group that is held, whether the step leaves much of its violation."""
        before = self._scales.violations * (self.elastic == 0)
        return (self._violations() > PROGRESS * before) & (before > 0)

    def _is_stationary(self, goal: float) -> bool:
        problem, model, x = self._problem, self._model, self._model.end.x
        metric, gradient = problem.residual_metric, model.gradient()
        projection = ObstacleProblem(metric, problem.space, model.box, x, gradient).solve()
        return problem.space.norm(x - projection.control) <= goal

    def _is_out_of_reach(self) -> bool:
        """Whether the multipliers show that no step in the trust region meets the constraints."""
        model, is_held = self._model, self.elastic == 0
        is_met = self._residual() <= self._point.tolerance
        if is_met or not self._scales.violations[is_held].any():
            return False
        y, norms = model.end.multipliers * is_held[self._limits.group], self._limits.norms
        # Multipliers that still grow with so large a ρ have a violation that no longer falls.
        is_growing = norms(y) > GROWTH / 2 * norms(model.penalty.estimates)
        if self.penalty >= WITH_ROWS and np.any(is_growing & self._is_far()):
            return True
        return Farkas(self._problem, self._point, y).excludes(model.box, model.end.x)

    def _is_dominant(self) -> bool:
        """Whether J no longer has a say in the step, or the violation can fall no further."""
        scales, pull = self._scales, Farkas(self._problem, self._point, self._model.end.multipliers)
        is_stronger = pull.decrease(scales.size) > DOMINANCE * scales.resistance
        return is_stronger or pull.is_stationary(scales.size)
