"""The default globalisation: hold the merit function's change against the model's prediction.

Their quotient is the reduction ratio. It decides on the trial, on the Levenberg-Marquardt
regularisation λ, and on the radius of the trust region.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError

from .problem import ROUNDING, Problem, is_regularised
from .stall import StallTest
from .state import Evaluation, LowRank, Point, State, Status, Step, Verdict
from .trust_region import TrustRegion


class Trial(NamedTuple):
    """An evaluation along a step. ``point`` is ``None`` unless it is acceptable."""

    point: Point | None
    change: float  # of the merit function; infinite if the model failed
    penalties: float = 0.0  # its penalty terms before and after, together
    failure: EvaluationError | None = None


@dataclass(frozen=True)
class RatioTest:
    problem: Problem
    region: TrustRegion
    stall: StallTest
    #: The trial with the active constraints' curvature taken back, if that may meet a goal.
    correct: Callable[[Point, Evaluation, Step, float], Array | None] | None = None

    # Accepting a trial

    #: Armijo's share of the predicted decrease.
    sufficient_decrease: float = 1e-4
    #: Cancellation or quadrature can hide these shares of J, and of its decrease so far.
    hidden_in_value: float = 1e-10
    hidden_in_decrease: float = 1e-7
    #: Where the merit function cannot decide, the residual must fall to this share.
    contraction: float = 0.5
    #: The least length of the one backtracking step.
    shortest: float = 0.1
    #: Relative to the step, a correction of second order is shorter than this.
    longest_correction: float = 0.5

    # The reduction ratio

    unsuccessful: float = 0.25
    successful: float = 0.75
    very_successful: float = 0.95
    #: This close to 1 it shows that the model is accurate, and worth solving well.
    accurate: float = 0.03
    #: While each step takes this share off J, the next one is Gauss-Newton's.
    fast_decrease: float = 0.2

    # The factors on λ

    after_unsuccessful: float = 2
    after_successful: float = 1 / 4
    after_very_successful: float = 1 / 100
    #: After a failure λ also covers this share of the curvature that the model lacked, which is
    #: believed up to the second number times what the model had.
    lacking_share: float = 0.3
    most_lacking: float = 10
    #: Where negative curvature is not followed, λ rises to this multiple of it.
    convexifying: float = 3.0

    # The adjoint

    #: It gets this share of the tolerance, within these limits on its relative error.
    adjoint_share: float = 1e-3
    adjoint_errors: tuple[float, float] = (1e-15, 1e-11)

    def judge(self, point: Point, step: Step, state: State) -> tuple[Point | Verdict | None, State]:
        problem, stall = self.problem, self.stall
        self._set_accuracy(point)
        if step.status is Status.ESCAPE:
            evaluation = problem.evaluate(step.control)
            return problem.differentiate(evaluation, step.multipliers, point, state), state
        if step.status is Status.UNBOUNDED:
            return stall.reject(point, step, self._bounded(state, point, step))

        # a. The reduction ratio.
        if not step.is_convex:
            x = self.region.snapped(point.control, step.control)
            if self.problem.space.any(x != step.control):  # the preconditioner would keep the error
                step, state = replace(step, control=x), replace(state, preconditioner=LowRank())
        trial = self._try(point, step, state)
        is_resolved = step.predicted < -problem.rounding(point, state)
        ratio = trial.change / step.predicted if is_resolved else 1.0 if trial.point else -math.inf

        # b. The regularisation and the radius.
        state = replace(
            self._adapted(state, point, step, trial, ratio),
            is_model_accurate=abs(ratio - 1) < self.accurate,
            is_far=self._is_far(state, point, trial, ratio),
        )
        state = stall.count(state, point, step, trial.change, ratio if is_resolved else None)

        # c. The trial, or a shorter one. Under constraints the correction was the second chance.
        if not (trial.point or point.dual) and step.slope < 0:
            trial = self._try(point, self._shortened(point, step, trial), state)
        if new := trial.point:
            if new.residual <= max(self.contraction * state.least_residual, new.goal):
                state = replace(stall.forgive(state, point, new), least_residual=new.residual)
            if stall.allows(state):
                return new, replace(state, rejections=0)
            problem.objective.restore()
        return stall.reject_trial(point, step, state, trial.failure)

    def _try(self, point: Point, step: Step, state: State) -> Trial:
        """Evaluate the step or its correction, and go back unless that is acceptable."""
        problem = self.problem
        try:
            at = problem.evaluate(step.control)
            x = self._correction(point, step, at, state)
            # Left as it is, a middling step would keep the trust region from growing.
            if x is None or step.status is not Status.BOUNDARY:
                trial = self._test(point, step, at, state)
                if x is None or trial.point:
                    return trial
            return self._test(point, step, problem.evaluate(x), state)
        except EvaluationError as failure:
            problem.objective.restore()
            return Trial(None, math.inf, failure=failure)

    def _test(self, point: Point, step: Step, at: Evaluation, state: State) -> Trial:
        problem, predicted = self.problem, min(step.predicted, 0.0)
        before, after = problem.penalty(point, state), problem.penalty(at, state)
        rise = at.cost - point.cost
        trial = Trial(None, rise + after - before, before + after)
        enough = self.sufficient_decrease * predicted + problem.rounding(point, state)
        decisive = self._decisive_residual(point, state, trial, rise, predicted)
        if trial.change <= enough or decisive:
            new = problem.differentiate(at, step.multipliers, point, state)
            if new.residual <= decisive:
                return trial._replace(point=new, change=min(trial.change, predicted))
            if trial.change <= enough:
                return trial._replace(point=new)
        problem.objective.restore()
        return trial

    def _correction(self, point: Point, step: Step, at: Evaluation, state: State) -> Array | None:
        """Fletcher's, of second order, if only the constraints' curvature spoils the step."""
        problem, norm = self.problem, self.problem.space.norm
        goal = point.cost + problem.penalty(point, state) + self.successful * step.predicted
        if not self.correct or at.cost + problem.penalty(at, state) <= goal:
            return None
        x = self.correct(point, at, step, goal)
        longest = self.longest_correction * norm(at.control - point.control)
        return x if x is not None and 0 < norm(x - at.control) < longest else None

    def _shortened(self, point: Point, step: Step, trial: Trial) -> Step:
        """To the minimum of a parabola through the failed ``trial``. That saves a new model."""
        rise = max(trial.change - step.slope, -step.slope / 2)
        share = max(-step.slope / (2 * rise), self.shortest)
        u, box = point.control, self.problem.objective.box
        x = box.project(u + share * (step.control - u))
        return replace(step, control=x, predicted=share * step.predicted)

    def _decisive_residual(
        self, point: Point, state: State, trial: Trial, rise: float, predicted: float
    ) -> float:
        """The residual at which a trial is accepted whatever the merit function says, or zero."""
        if trial.penalties and rise <= trial.penalties:  # it may be the Maratos effect
            return self.contraction * state.least_residual
        decrease = max(state.first_cost - point.cost, 0.0)
        hidden = self.hidden_in_value * abs(point.cost) + self.hidden_in_decrease * decrease
        return self.contraction * point.residual if max(trial.change, -predicted) <= hidden else 0.0

    def _bounded(self, state: State, point: Point, step: Step) -> State:
        """For a model that has no minimum."""
        if state.is_far is False and is_regularised(self.problem) and not point.dual:
            # Gauss-Newton's first, for each mask of a trust region would cost a factorisation.
            return replace(state, is_far=True)
        if self.region.follows_curvature:
            radius = self.region.first(point.control, step.control - point.control)
            return replace(state, radius=radius)
        raised = self.convexifying * (state.regularisation + step.deficit)
        return replace(state, regularisation=raised)

    def _adapted(self, state: State, point: Point, step: Step, trial: Trial, ratio: float) -> State:
        s, regularisation = step.control - point.control, state.regularisation
        if ratio < self.unsuccessful:
            # λ would slow the convex directions too, and cannot resist what a constraint forces.
            if step.status is Status.BOUNDARY or not step.is_convex or trial.penalties > 0:
                return replace(state, radius=self.region.narrowed(state.radius, point.control, s))
            size = self.problem.space.dot(s, self.problem.metric.apply(s))
            believable = self.most_lacking * (regularisation * size + abs(step.slope))
            lacking = min(2 * (trial.change - step.predicted), believable) / (size or 1.0)
            raised = max(self.after_unsuccessful * regularisation, self.lacking_share * lacking)
            return replace(state, regularisation=raised)
        if ratio <= self.successful:
            return state
        # Where λ also keeps the model convex, a sudden fall would only have to be undone.
        is_bold = ratio > self.very_successful and self.region.follows_curvature
        factor = self.after_very_successful if is_bold else self.after_successful
        radius = self.region.widened(state.radius, s, step.is_convex)
        return replace(state, regularisation=factor * regularisation, radius=radius)

    def _is_far(self, state: State, point: Point, trial: Trial, ratio: float) -> bool | None:
        """Whether J falls as a sum of squares does on its way to a small residual."""
        if state.is_far is None or (state.is_far and ratio < self.unsuccessful):
            return None
        if not state.is_far and abs(ratio - 1) < self.accurate:  # Newton's model is doing well
            return False
        is_fast = trial.point and 0 < trial.point.cost < (1 - self.fast_decrease) * point.cost
        return None if state.is_far and not is_fast else bool(is_fast)

    def _set_accuracy(self, point: Point) -> None:
        """Ask of the tape only the digits that the tolerance can use."""
        problem, norm = self.problem, self.problem.space.norm
        size = norm(point.control) + norm(point.gradient / problem.residual_metric.nu)
        needed = np.clip(self.adjoint_share * point.tolerance / (size or 1.0), *self.adjoint_errors)
        problem.objective.functional.set_accuracy(state=min(needed, ROUNDING), adjoint=needed)
