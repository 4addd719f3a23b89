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

from .farkas import Farkas
from .problem import ConstrainedProblem
from .qp.augmented_model import AugmentedModel
from .scales import Scales


class Steering:
    #: A Newton step gets this share of the subproblem's forcing term, down to the second number.
    inner_share, tightest_inner = 0.1, 1e-6
    #: Its forcing term on a model that is not convex.
    rough = 0.1
    #: After so many Hessian actions that will do for any model, for the preconditioner keeps them.
    enough_actions = 50
    max_rounds, max_newton_steps = 25, 8

    # The penalty ρ, times the scale of the Schur complement

    #: It starts where CG can bear it, and ends where rounding tells.
    first_penalty, largest_penalty = 100.0, 1e11
    #: Known rows cost CG nothing, so theirs is ahead by a factor that rises towards the end.
    with_rows = (1e4, 1e6)
    #: With sparse blocks it starts near its end, for each rise takes a series of factorisations.
    with_blocks = 1e8
    #: Its factor from one round to the next, and π's from one elastic step to the next.
    growth = 10.0

    # The merit function's π

    #: Over the norm of the multipliers.
    margin = 1.5
    #: Its least share of the multiplier that could balance J, so that no step violates for free.
    least_share = 0.1
    #: A step must remove this share of the violation, and keep that share of the gain from it.
    progress = 0.1
    #: Once the constraints outweigh J by this factor, a larger π would give the same step.
    dominance = 100.0
    max_raises = 8
    #: π falls halfway to what is needed, or further, to this multiple of their geometric mean.
    far_above = 16.0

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
        self._penalty, self._schur = self.first_penalty, scales.schur
        if state.is_elastic:
            # Elastic multipliers dwarf J, and so does their part of the Hessian.
            pulls = self.first_penalty * self.with_rows[0] * scales.violations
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
        least = np.maximum(scales.elastic, self._state.merit_penalties)
        self.elastic = least * (scales.violations > 0)
        for _ in range(self.max_raises):
            self._hold(forcing)
            progress = self.elastic @ (before - self._violations())
            wanted = self.progress * self.elastic @ before
            is_enough = progress >= wanted and self.step()[0].predicted < -self.progress * progress
            if is_enough or model.is_unbounded or self._is_dominant():
                return
            self.elastic = self.growth * self.elastic

    def step(self) -> tuple[Step, Array]:
        """The model's step so far, and the π for which it lowers the merit function."""
        limits, model, point, state = self._limits, self._model, self._point, self._state
        space, metric, end = self._problem.space, self._problem.metric, model.end
        s, y = end.x - point.control, end.multipliers
        slope = space.dot(point.gradient, s) - limits.dot(self._dual.multipliers, end.slopes)
        slope += metric.l1_change(point.control, end.x)
        change = slope + space.dot(s, end.gradient - point.gradient) / 2

        # iii. π covers the multipliers, and the fall in the violation outweighs any rise in J.
        needed = np.maximum(
            self.margin * limits.norms(y), self.least_share * self._scales.balancing
        )
        old = np.array(state.merit_penalties)
        # A wild multiplier may have left π so large that the constraints' rounding drowns J.
        lower = np.minimum((needed + old) / 2, self.far_above * np.sqrt(needed * old))
        lower = np.where(needed > 0, lower, old / 2)
        kept = np.where(old > state.penalty_damping * needed, lower, old)
        penalties = np.where(self.elastic > 0, self.elastic, np.maximum(needed, kept))
        decrease = float(penalties @ (limits.norms(self._dual.violations) - self._violations()))
        if 0 < decrease < self.margin * change and not self.elastic.any():
            penalties, decrease = penalties * self.margin * change / decrease, self.margin * change

        predicted = change - decrease - state.regularisation * space.dot(s, metric.apply(s)) / 2
        step = Step(
            end.x,
            predicted=predicted,
            slope=slope - decrease,
            is_convex=model.is_convex,
            deficit=model.deficit,
            multipliers=y,
            actions=model.actions,
        )
        return step, penalties

    def _hold(self, forcing: float) -> bool:
        """The method of multipliers. Return false if the constraints are out of reach."""
        model, previous = self._model, math.inf
        for _ in range(self.max_rounds):
            self._minimise(forcing)
            if model.is_unbounded:
                break
            if self._is_out_of_reach():
                return False
            if self._is_feasible(self._eased(forcing) * self._point.residual):
                break
            if (left := self._residual()) > previous / 2 and self._penalty == self.largest_penalty:
                return not self._is_far().any()
            model.penalty, previous = replace(model.penalty, estimates=model.end.multipliers), left
            self._penalty = min(self.growth * self._penalty, self.largest_penalty)
        return True

    def _eased(self, forcing: float) -> float:
        return max(forcing, self.rough) if self._is_spent() else forcing

    def _is_spent(self) -> bool:
        """Without rows it takes many actions to hold the constraints at all."""
        without_rows = self._model.actions_without_rows - self._state.actions_without_rows
        return self._model.actions - without_rows >= self.enough_actions

    def _minimise(self, forcing: float) -> None:
        model, scales, group = self._model, self._scales, self._limits.group
        is_elastic, goal = self.elastic[group] > 0, forcing * self._point.residual
        # The quadratic that touches π ‖violation‖ at the iterate, and lies above it elsewhere.
        elastic = (self.elastic / np.where(scales.violations > 0, scales.violations, 1.0))[group]
        for _ in range(self.max_newton_steps):
            model.cover()
            is_sparse = model.kkt.saddle_point is not None
            ahead = self.with_blocks if is_sparse else np.clip(1 / forcing, *self.with_rows)
            held = np.minimum(
                self._penalty * np.where(model.kkt.known, ahead, 1), self.largest_penalty
            )
            model.penalty = replace(
                model.penalty,
                estimates=model.penalty.estimates * ~is_elastic,
                weights=np.where(
                    is_elastic, elastic, held * model.kkt.softening / self._schur[group]
                ),
            )
            inner = max(self.inner_share * self._eased(forcing), self.tightest_inner)
            is_settled = model.newton_step(inner if model.is_definite else self.rough)
            if model.is_unbounded:
                return
            # Only the last round needs to be accurate, and none on a model that is not convex.
            if is_settled and (
                self._is_spent()
                or not (model.is_definite and self._is_feasible(goal))
                or self._is_stationary(goal)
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
        left = self._residual()
        if left <= 2 * self._problem.share_of_tolerance * self._point.tolerance:
            return True
        return left <= goal and not self._is_far().any() and self.step()[0].predicted < 0

    def _is_far(self) -> Mask:
        """For each group that is held, whether the step leaves much of its violation."""
        before = self._scales.violations * (self.elastic == 0)
        return (self._violations() > self.progress * before) & (before > 0)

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
        y = model.end.multipliers * is_held[self._limits.group]
        return Farkas(self._problem, self._point, y).excludes(model.box, model.end.x)

    def _is_dominant(self) -> bool:
        """Whether J no longer has a say in the step, or the violation can fall no further."""
        scales, pull = self._scales, Farkas(self._problem, self._point, self._model.end.multipliers)
        is_stronger = pull.decrease(scales.size) > self.dominance * scales.resistance
        return is_stronger or pull.is_stationary(scales.size)
