"""When to give up on leaving a point. The cause is measured before it is named."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from firedrake_bilinear.errors import EvaluationError

from .problem import ROUNDING, Problem
from .state import Ending, Point, State, Step, Verdict


@dataclass(frozen=True)
class StallTest:
    problem: Problem

    max_rejections: int = 40
    #: Tiny steps in a row on which J contradicts its model, before the cause is taken to be noise.
    max_noisy_trials: int = 6
    #: It does so if the reduction ratio is this far from one.
    contradiction: float = 0.75
    #: Relative to the control, a smooth J obeys its model on the first step, and ignores the other.
    tiny_step: float = 1e-3
    vanishing_step: float = 1e-9
    #: An error explains a stall if it is at least this share of what the step was to gain.
    explains: float = 0.1
    #: The shares of the last step at which the model is sampled.
    samples: tuple[float, ...] = (1.0, 0.6, 0.3)

    def count(
        self, state: State, point: Point, step: Step, change: float, ratio: float | None
    ) -> State:
        """After a trial of ``step``. There is no ``ratio`` if rounding hides the prediction."""
        if ratio is not None and abs(ratio - 1) < self.contradiction:
            return replace(state, noisy_trials=0)
        is_tiny = ratio is None or self._length(point, step, state) <= self.tiny_step
        return replace(state, noisy_trials=state.noisy_trials + (is_tiny and math.isfinite(change)))

    def forgive(self, state: State, old: Point, new: Point) -> State:
        """After a fall in the residual, unless only the last digits of the control have changed."""
        largest = self.problem.space.max_by_field
        is_same = largest(abs(new.control - old.control)) <= ROUNDING * largest(abs(old.control))
        is_luck = new.residual > new.goal and is_same.all()
        return state if is_luck else replace(state, noisy_trials=0)

    def allows(self, state: State) -> bool:
        """Whether an acceptable trial is still more than noise."""
        return state.noisy_trials <= self.max_noisy_trials

    def reject_trial(
        self, point: Point, step: Step, state: State, failure: EvaluationError | None
    ) -> tuple[Verdict | None, State]:
        has_vanished = self._length(point, step, state) <= self.vanishing_step
        is_hopeless = has_vanished or state.noisy_trials >= self.max_noisy_trials
        return self.reject(point, step, state, failure, is_hopeless)

    def reject(
        self,
        point: Point,
        step: Step,
        state: State,
        failure: EvaluationError | None = None,
        is_hopeless: bool = False,
    ) -> tuple[Verdict | None, State]:
        if is_hopeless or state.rejections >= self.max_rejections:
            return Verdict(Ending.STALLED, self._reason(point, step, state, failure)), state
        return None, replace(state, rejections=state.rejections + 1)

    def _length(self, point: Point, step: Step, state: State) -> float:
        """Relative to the control."""
        space = self.problem.space
        size = space.norm(space.spread_fields(state.sizes))
        return space.norm(step.control - point.control) / (size or state.first_residual or 1.0)

    def _reason(
        self, point: Point, step: Step, state: State, failure: EvaluationError | None
    ) -> str:
        """After ``step``, the last of many that have failed."""
        problem = self.problem
        if collapse := problem.objective.functional.find_collapse():
            return collapse
        if failure is not None:
            return (
                f"the model fails at every trial point near the last control ({failure}). "
                "Choose bounds within which it can be solved"
            )
        if fault := problem.objective.functional.find_wrong_derivative():
            return fault
        in_value, in_residual = self._noise(point, step, state)
        measured = f"the noise is {in_value:.1e} in J, and {in_residual:.1e} in the residual"
        is_hidden = (
            in_value > problem.rounding(point, state)
            and in_value >= self.explains * -step.predicted
        )
        if is_hidden or in_residual >= self.explains * point.residual:
            return (
                f"the residual has reached its noise floor. Over a tiny step, {measured}. "
                "Tighten the tolerances of the model's solvers, or raise 'tolerance'. "
                "If the residual is large, run check_tape: the model may not be smooth"
            )
        return (
            f"no step makes progress at a residual of {point.residual:.1e}, although the model is "
            f"accurate: {measured}. There may be no multipliers here, as at a cusp of the "
            "constraints, or where they barely contradict each other. Start from another "
            "control, or raise 'tolerance'"
        )

    def _noise(self, point: Point, step: Step, state: State) -> tuple[float, float]:
        """How far the cost and the residual are from a smooth model's, along ``step``."""
        problem, u = self.problem, point.control
        objective, space = problem.objective, problem.space
        # A step that has vanished would not even show the rounding.
        s = objective.box.project(step.control + 10 * np.spacing(u) * space.noise()) - u
        multipliers = point.dual.multipliers if point.dual else None
        drifts = []  # of the constraints, over the length
        in_value = in_residual = 0.0
        with suppress(EvaluationError):
            slope = objective.gradient_of_cost()
            action = objective.hessian(s)
            for t in self.samples:
                try:
                    new = problem.differentiate(
                        problem.evaluate(u + t * s), multipliers, point, state
                    )
                    change = t * space.dot(slope + objective.gradient_of_cost(), s) / 2
                finally:
                    objective.restore()
                change += problem.metric.l1_change(u, new.control)
                in_value = max(in_value, abs(new.cost - point.cost - change))
                error = (new.gradient - point.gradient - t * action) * point.sets.inactive
                error = problem.residual_metric.solve(error, point.sets.inactive)
                in_residual = max(in_residual, space.norm(error))
                drifts.append((new.constraints - point.constraints) / t)
        if point.dual and drifts:
            error = np.ptp(drifts, axis=0) / point.dual.tolerances * (point.dual.violations != 0)
            in_residual = max(
                in_residual,
                point.tolerance * space.team.world.allreduce(error.max(initial=0.0), MPI.MAX),
            )
        return in_value, in_residual
