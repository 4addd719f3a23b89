"""The default globalisation: hold the merit function's change against the model's prediction.

Their quotient is the reduction ratio. It decides on the trial, on the Levenberg-Marquardt
regularisation λ, and on the radius of the trust region.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError

from .bounds.active_set import FLAT
from .noise import why_stalled
from .problem import ROUNDING, Problem
from .state import Ending, LowRank, Point, State, Status, Step, Verdict
from .trust_region import RadiusRule

# Accepting a trial

#: Armijo's share of the predicted decrease.
SUFFICIENT_DECREASE = 1e-4
#: Cancellation or quadrature can hide these shares of J, and of its decrease so far.
HIDDEN_IN_VALUE, HIDDEN_IN_DECREASE = 1e-10, 1e-7
#: Where the merit function cannot decide, the residual must fall to this share.
CONTRACTION = 0.5
#: The least length of the one backtracking step.
SHORTEST = 0.1

# The reduction ratio

#: A prediction is compared with the change only from this many roundings on.
RESOLVED = 10
UNSUCCESSFUL, SUCCESSFUL, VERY_SUCCESSFUL = 0.25, 0.75, 0.95
#: This close to 1 it shows that the model is accurate, and worth solving well.
ACCURATE = 0.03
#: While each step takes this share off J, the next one is Gauss-Newton's.
FAST_DECREASE = 0.2

# What follows from it

#: The factors on λ after each kind of step.
AFTER_UNSUCCESSFUL, AFTER_SUCCESSFUL, AFTER_VERY_SUCCESSFUL = 2, 1 / 4, 1 / 100
#: After a failure λ also covers this share of the curvature that the model lacked, which is
#: believed up to the second number times what the model had.
LACKING_SHARE, MOST_LACKING = 0.3, 10
#: In a shape, λ rises to this multiple of the negative curvature that was met.
CONVEXIFYING = 3.0

# Giving up

MAX_REJECTIONS = 40
#: Tiny steps in a row on which J contradicts its model, before the cause is taken to be noise.
MAX_NOISY_TRIALS = 6
#: Relative to the control, a smooth J obeys its model on the first step, and ignores the second.
TINY_STEP, VANISHING_STEP = 1e-3, 1e-9

#: The adjoint gets this share of the tolerance, within these limits on its relative error.
ADJOINT_SHARE, TIGHTEST_ADJOINT, LOOSEST_ADJOINT = 1e-3, 1e-15, 1e-11


class Trial(NamedTuple):
    """An evaluation along a step. ``point`` is ``None`` unless it is acceptable."""

    point: Point | None
    change: float  # of the merit function; infinite if the model failed
    penalties: float = 0.0  # its penalty terms before and after, together
    failure: EvaluationError | None = None


class RatioTest:
    def __init__(self, problem: Problem, has_move_limit: bool) -> None:
        self._problem, self._space = problem, problem.space
        self.radius_rule = RadiusRule(problem.objective, has_move_limit)

    def judge(self, point: Point, step: Step, state: State) -> tuple[Point | Verdict | None, State]:
        problem, rounding = self._problem, self._problem.rounding(point, state)
        self._set_accuracy(point)
        if step.status is Status.ESCAPE:
            evaluation = problem.evaluate(step.control)
            if point.residual <= point.tolerance:  # what the run has learnt led to the saddle
                state = replace(state, saddle_cost=point.cost, radius=None, noisy_trials=0)
            return problem.differentiate(evaluation, step.multipliers, point, state), state
        if step.status is Status.UNBOUNDED and problem.objective.functional.moves_mesh:
            raised = CONVEXIFYING * (state.regularisation - step.curvature + FLAT)
            return self._reject(point, step, replace(state, regularisation=raised))
        if step.status is Status.UNBOUNDED:
            radius = self.radius_rule.first(point.control, step.control - point.control)
            return self._reject(point, step, replace(state, radius=radius))
        if step.predicted > rounding:  # the model was too hard to minimise
            raised = max(AFTER_UNSUCCESSFUL * state.regularisation, 1.0)
            return self._reject(point, step, replace(state, regularisation=raised))

        # a. The reduction ratio.
        if not step.is_convex:
            x = self.radius_rule.snapped(point.control, step.control)
            if self._space.any(x != step.control):  # the preconditioner would keep the error
                step, state = replace(step, control=x), replace(state, preconditioner=LowRank())
        trial = self._try(point, step, 1.0, state)
        is_resolved = step.predicted < -RESOLVED * rounding
        ratio = trial.change / step.predicted if is_resolved else 1.0 if trial.point else -math.inf

        # b. The regularisation and the radius.
        length = self._relative_length(step.control - point.control, state)
        state = replace(
            self._adapted(state, point, step, trial, ratio),
            is_model_accurate=abs(ratio - 1) < ACCURATE,
            is_far=_is_far(state, point, trial, ratio),
            noisy_trials=_noisy_trials(state, trial, ratio if is_resolved else None, length),
        )

        # c. The trial, or a shorter one.
        if not trial.point and step.slope < 0:
            trial = self._try(point, step, max(_lowest(step, trial), SHORTEST), state)
        if new := trial.point:
            if new.residual <= max(CONTRACTION * state.least_residual, new.goal):
                is_luck = new.residual > new.goal and self._is_rounding(point.control, new.control)
                noisy_trials = state.noisy_trials if is_luck else 0
                state = replace(state, least_residual=new.residual, noisy_trials=noisy_trials)
            if state.noisy_trials <= MAX_NOISY_TRIALS:
                return new, replace(state, rejections=0)
            problem.objective.restore()
        is_hopeless = length <= VANISHING_STEP or state.noisy_trials >= MAX_NOISY_TRIALS
        return self._reject(point, step, state, is_hopeless, trial.failure)

    def _try(self, point: Point, step: Step, length: float, state: State) -> Trial:
        """Evaluate ``length`` along the step, and go back unless that is acceptable."""
        problem, u, multipliers = self._problem, step.control, step.multipliers
        if length < 1:
            u = problem.objective.box.project(point.control + length * (u - point.control))
            if point.dual and multipliers is not None:
                multipliers = length * multipliers + (1 - length) * point.dual.multipliers
        predicted = length * min(step.predicted, 0.0)
        enough = SUFFICIENT_DECREASE * predicted + problem.rounding(point, state)
        try:
            evaluation = problem.evaluate(u)
            before, after = problem.penalty(point, state), problem.penalty(evaluation, state)
            rise = evaluation.cost - point.cost
            trial = Trial(None, rise + after - before, before + after)
            decisive = self._decisive_residual(point, state, trial, rise, predicted)
            if trial.change <= enough or decisive:
                new = problem.differentiate(evaluation, multipliers, point, state)
                if new.residual <= decisive:
                    return trial._replace(point=new, change=min(trial.change, predicted))
                if trial.change <= enough:
                    return trial._replace(point=new)
        except EvaluationError as failure:
            trial = Trial(None, math.inf, failure=failure)
        problem.objective.restore()
        return trial

    def _decisive_residual(
        self, point: Point, state: State, trial: Trial, rise: float, predicted: float
    ) -> float:
        """The residual at which a trial is accepted whatever the merit function says, or zero."""
        if trial.penalties and rise <= trial.penalties:  # it may be the Maratos effect
            return CONTRACTION * state.least_residual
        decrease = max(state.first_cost - point.cost, 0.0)
        hidden = HIDDEN_IN_VALUE * abs(point.cost) + HIDDEN_IN_DECREASE * decrease
        return CONTRACTION * point.residual if max(trial.change, -predicted) <= hidden else 0.0

    def _adapted(self, state: State, point: Point, step: Step, trial: Trial, ratio: float) -> State:
        s, regularisation = step.control - point.control, state.regularisation
        if ratio < UNSUCCESSFUL:
            # λ would slow the convex directions too, and cannot resist what a constraint forces.
            if step.status is Status.BOUNDARY or not step.is_convex or trial.penalties > 0:
                return replace(
                    state,
                    radius=self.radius_rule.narrowed(
                        state.radius, point.control, s, _lowest(step, trial)
                    ),
                )
            size = self._space.dot(s, self._problem.metric.apply(s))
            believable = MOST_LACKING * (regularisation * size + abs(step.slope))
            lacking = min(2 * (trial.change - step.predicted), believable) / (size or 1.0)
            raised = max(AFTER_UNSUCCESSFUL * regularisation, LACKING_SHARE * lacking)
            return replace(state, regularisation=raised)
        if ratio <= SUCCESSFUL:
            return state
        # In a shape λ also keeps the model convex, and a sudden fall would only have to be undone.
        is_bold = ratio > VERY_SUCCESSFUL and not self._problem.objective.functional.moves_mesh
        return replace(
            state,
            regularisation=regularisation
            * (AFTER_VERY_SUCCESSFUL if is_bold else AFTER_SUCCESSFUL),
            radius=self.radius_rule.widened(state.radius, s, step.is_convex),
        )

    def _relative_length(self, s: Array, state: State) -> float:
        size = self._space.norm(self._space.spread_fields(state.sizes))
        return self._space.norm(s) / (size or state.first_residual or 1.0)

    def _is_rounding(self, old: Array, new: Array) -> bool:
        """Whether the step changes only the last digits of each field."""
        moves, sizes = map(self._space.max_by_field, (abs(new - old), abs(old)))
        return bool((moves <= ROUNDING * sizes).all())

    def _reject(
        self,
        point: Point,
        step: Step,
        state: State,
        is_hopeless: bool = False,
        failure: EvaluationError | None = None,
    ) -> tuple[Verdict | None, State]:
        if not is_hopeless and state.rejections < MAX_REJECTIONS:
            return None, replace(state, rejections=state.rejections + 1)
        return Verdict(
            Ending.STALLED, why_stalled(self._problem, point, step, state, failure)
        ), state

    def _set_accuracy(self, point: Point) -> None:
        """Ask of the tape only the digits that the tolerance can use."""
        problem, norm = self._problem, self._space.norm
        size = norm(point.control) + norm(point.gradient / problem.residual_metric.nu)
        needed = max(ADJOINT_SHARE * point.tolerance / (size or 1.0), TIGHTEST_ADJOINT)
        problem.objective.functional.set_accuracy(
            state=min(needed, ROUNDING), adjoint=min(needed, LOOSEST_ADJOINT)
        )


def _lowest(step: Step, trial: Trial) -> float:
    """The share of a failed step at which a parabola through its end has its minimum."""
    return (
        -step.slope / (2 * (trial.change - step.slope))
        if step.slope < min(trial.change, 0)
        else 1.0
    )


def _is_far(state: State, point: Point, trial: Trial, ratio: float) -> bool | None:
    """Fletcher and Xu's test for a sum of squares that is on its way to a small residual."""
    if state.is_far is None or (state.is_far and ratio < UNSUCCESSFUL):
        return None
    if not state.is_far and abs(ratio - 1) < ACCURATE:  # Newton's model is doing well
        return False
    return bool(trial.point and 0 < trial.point.cost < (1 - FAST_DECREASE) * point.cost)


def _noisy_trials(state: State, trial: Trial, ratio: float | None, length: float) -> int:
    """The count after ``trial``. There is no ``ratio`` if rounding hides the prediction."""
    if ratio is not None and abs(ratio - 1) < 1 - UNSUCCESSFUL:
        return 0
    is_noisy = math.isfinite(trial.change) and (length <= TINY_STEP or ratio is None)
    return state.noisy_trials + is_noisy
