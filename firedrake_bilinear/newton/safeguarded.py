"""The default algorithm: feasible, monotone steps towards the minimiser of a shifted model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError

from . import thresholds
from .iteration import Iterate, Newton, Stalled
from .model.inactive_system import NegativeCurvature
from .model.passes import QuadraticModel
from .model.point import ModelStep
from .safeguard import Progress, Safeguard, Trial


class Outcome(NamedTuple):
    """An evaluation at a trial point. ``iterate`` is ``None`` unless it is acceptable."""

    iterate: Iterate | None
    change: float
    failure: EvaluationError | None = None


class SafeguardedNewton(Newton):
    """Where the shift is zero and one pass settles the masks, this is Newton's method.

    Another metric enters through ``_minimise_model``, and constraints through the last methods.
    """

    LOOSEST_FORCING = thresholds.LOOSEST_FORCING

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        now, progress = start, Progress(start.value, start.residual, start.residual, start.residual)
        while True:
            now = replace(now, converged=now.residual <= self._goal(now))
            yield now
            if now.converged:
                return
            old, now = now, self._accept(now, self._step(now, progress))
            progress.note_step(old.residual, now.residual)

    def _step(self, now: Iterate, progress: Progress) -> Iterate:
        """The three steps of "The safeguard" in docs/method.md, until a trial is accepted."""
        if progress.is_noise:
            raise self._stalled(None)
        size = max(self.space.norm(now.control), progress.start_residual)
        forcing = self._forcing(now, progress, size)
        self._set_accuracy(now)
        safeguard, failure = now.safeguard, None
        for _ in range(thresholds.MAX_ATTEMPTS):
            # 1. Active-set passes on the model.
            try:
                model = self._minimise_model(now, safeguard, forcing)
            except NegativeCurvature as found:
                safeguard = safeguard.after_negative_curvature(found.curvature)
                continue
            if not model.descends(self._rounding(now)):
                safeguard = safeguard.after_no_descent()
                continue

            # 2. The shift follows how well the model predicted J.
            trial, outcome = self._test(now, model, safeguard.shift, progress)
            safeguard, length = safeguard.after(trial), self.space.norm(trial.step) / size
            progress.note_trial(trial, is_tiny=length <= thresholds.TINY_STEP)

            # 3. Accept the trial, or a shorter one, or solve the model again.
            if not outcome.iterate and trial.slope < 0:
                outcome = self._try(now, model, trial.shorter_length, trial.predicted, progress)
            if outcome.iterate:
                return replace(outcome.iterate, safeguard=safeguard)
            failure = outcome.failure
            if length <= thresholds.VANISHING_STEP or progress.is_noise:
                break
        raise self._stalled(failure)

    def _stalled(self, failure: EvaluationError | None) -> Stalled:
        if failure is not None:
            return Stalled(_WALL.format(failure))
        return Stalled(self.objective.functional.find_wrong_derivative() or _NOISE)

    def _goal(self, now: Iterate) -> float:
        return max(now.tolerance, self.tolerance.enough)

    def _forcing(self, now: Iterate, progress: Progress, size: float) -> float:
        """The factor by which this step should cut the residual."""
        # If quadratic convergence can make this step the last, a rough one would waste a solve.
        expected = now.residual * (now.residual / progress.previous_residual) ** 2
        rough = min(self.LOOSEST_FORCING, now.residual / size)
        enough = thresholds.INNER_SHARE * self._goal(now) / now.residual
        return max(
            0.0 if expected <= self._goal(now) else rough, enough, thresholds.TIGHTEST_FORCING
        )

    def _set_accuracy(self, now: Iterate) -> None:
        """Ask of the tape only the digits that the tolerance can use."""
        size = self.space.norm(now.control) + self.space.norm(now.gradient / self.gauge.nu)
        needed = max(
            thresholds.ADJOINT_SHARE * now.tolerance / (size or 1.0), thresholds.TIGHTEST_ADJOINT
        )
        self.objective.functional.set_accuracy(
            state=min(needed, thresholds.ROUNDING), adjoint=min(needed, thresholds.LOOSEST_ADJOINT)
        )

    def _minimise_model(self, now: Iterate, safeguard: Safeguard, forcing: float) -> ModelStep:
        return QuadraticModel(
            self.objective,
            self.metric,
            self.system,
            now.control,
            now.gradient,
            safeguard.shift,
            forcing,
        ).minimise(safeguard.passes)

    def _test(
        self, now: Iterate, model: ModelStep, shift: float, progress: Progress
    ) -> tuple[Trial, Outcome]:
        """Compare J with the model, at the model's minimiser."""
        s = model.control - now.control
        weight = self.space.dot(s, self.metric.apply(s))
        predicted = model.change - shift * weight / 2
        outcome = self._try(now, model, 1.0, predicted, progress)
        is_resolved = predicted < -thresholds.RESOLVED * self._rounding(now)
        verdict = 1.0 if outcome.iterate else -math.inf
        agreement = outcome.change / predicted if is_resolved else verdict
        trial = Trial(
            s,
            self._slope(now, model),
            weight,
            predicted,
            outcome.change,
            agreement,
            is_resolved,
            model.exhausted,
        )
        return trial, outcome

    def _try(
        self, now: Iterate, model: ModelStep, length: float, predicted: float, progress: Progress
    ) -> Outcome:
        """Evaluate ``length`` along the step, and go back unless that is acceptable."""
        u = model.control
        u = u if length == 1 else self.box.project(now.control + length * (u - now.control))
        wanted = thresholds.SUFFICIENT_DECREASE * min(length * predicted, 0) + self._rounding(now)
        try:
            value, change = self._evaluate(now, model, length, u)
            contraction = self._overruling_residual(now, progress, max(change, -length * predicted))
            if change <= wanted or contraction:
                new = self.iterate(u, value, self.objective.gradient())
                if new.residual <= contraction:
                    return Outcome(new, min(change, length * predicted))
                if change <= wanted:
                    return Outcome(new, change)
            outcome = Outcome(None, change)
        except EvaluationError as failure:
            outcome = Outcome(None, math.inf, failure)
        self.objective.restore()
        return outcome

    # What is minimised. Constraints replace J by a merit function in these four.

    def _evaluate(
        self, now: Iterate, model: ModelStep, length: float, u: Array
    ) -> tuple[float, float]:
        """The cost at ``u``, and the change in what is minimised."""
        value = self.objective.cost(u)
        return value, value - now.value

    def _slope(self, now: Iterate, model: ModelStep) -> float:
        smooth = self.space.dot(now.gradient, model.control - now.control)
        return smooth + self.metric.l1_change(now.control, model.control)

    def _rounding(self, now: Iterate) -> float:
        return thresholds.ROUNDING * abs(now.value)

    def _overruling_residual(self, now: Iterate, progress: Progress, change: float) -> float:
        """Where a change is too small for J to tell, the residual that is enough by itself."""
        gain = max(progress.start_value - now.value, 0.0)
        hidden = thresholds.HIDDEN_IN_VALUE * abs(now.value) + thresholds.HIDDEN_IN_GAIN * gain
        return thresholds.SUFFICIENT_CONTRACTION * now.residual if change <= hidden else 0.0


_NOISE = (
    "the residual has reached its noise floor: the functional and its derivative no longer agree "
    "on a way down. Tighten the tolerances of the model's solvers, or raise 'tolerance'. "
    "If the residual is large, run check_tape: the model may not be smooth"
)


_WALL = (
    "the model fails at every trial point near the last control ({}). "
    "Choose bounds within which it can be solved"
)
