"""Holding the tape against the model, run again at the result and on two sides of it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.ranks import is_stranded
from firedrake_bilinear.solver.taped_problem import TapedProblem
from firedrake_bilinear.tape import first_difference

from .function import Model, Outcome
from .probes import CLOSE, Mismatch, Probes, Reading


class Disagreement(Exception):
    """The message says how the model differs from its tape, and where."""


class Verification:
    """See "Verifying a result" in docs/method.md. ``read`` makes a problem of a taped run."""

    def __init__(
        self, probes: Probes, model: Model, read: Callable[[Outcome], TapedProblem]
    ) -> None:
        self._probes, self._taped, self._model, self._read = probes, probes.taped, model, read
        #: Why the result cannot count as verified, even if all agrees that can be compared.
        self.gap = None if probes.points[1:] else _NO_ROOM

    def run(self) -> TapedProblem | None:
        """``None`` if they agree, or a new private tape that does. Else raise ``Disagreement``."""
        if not self._probes.has_right_slope:
            with self._taped.in_use():
                self._stand_at(self._probes.points[0])
                raise Disagreement(self._taped.functional.find_wrong_derivative() or _WRONG_SLOPE)
        try:
            return self._compare()
        except Exception as error:  # whatever the model raises, the user must not lose the result
            if isinstance(error, Disagreement) or is_stranded(error):
                raise
            cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
            raise Disagreement(f"the model fails when it is run again ({cause})") from error

    def _compare(self) -> TapedProblem | None:
        """The last run is at the result, so that the model's own variables are left there."""
        probes, result = self._probes, self._probes.points[0]
        beside = [self._run_at(u) for u in probes.points[1:]]
        found = [None, *map(self._reading, beside)]
        if not probes.mismatch(found, CLOSE):
            found[0] = self._reading(self._run_at(result))
            if not probes.mismatch(found, CLOSE):
                return None

        with self._taped_at(result) as outcome:
            found[0], step = self._reading(outcome), self._first_difference(outcome)
            try:
                new, refusal = self._read(outcome), None
            except InputError as error:
                new, refusal = None, outcome.rf and f" {error}".removesuffix(".")
        mismatch = probes.mismatch(found, CLOSE if refusal else probes.error)
        is_branch = False
        if new and not new.findings.doubts:
            with suppress(EvaluationError):
                mismatch, is_branch = self._judge_by(probes.on(new), found, [outcome, *beside])
        if not mismatch:
            return None
        if is_branch and self._model.is_private:
            return new
        step = step or (self._first_difference_at(mismatch.place) if mismatch.place else None)
        where = f" The first step that differs is {step}." if step else ""
        advice = _BRANCH if is_branch else refusal or _UNRECORDED
        raise Disagreement(
            f"the model, run again, is not its tape: {mismatch.text}.{where}{advice}"
        )

    def _judge_by(
        self, new: Probes, found: list[Reading | None], runs: list[Outcome]
    ) -> tuple[Mismatch | None, bool]:
        """A new tape that passes the guards is the model at the result, free of solver errors.

        Return how the old tape differs, and whether the new one is the model on both sides too.
        """
        old, again = self._probes, list(map(new.read, runs))
        noise = new.readings[0].distance(again[0])
        mismatch = old.mismatch(found, old.error, noise)
        if not (mismatch or old.taped.functional.runs_stock_blocks):  # then both tapes are exact
            exact = old.readings[0]._replace(value=new.readings[0].value)
            mismatch = old.mismatch([exact], CLOSE)
        return mismatch, not new.mismatch(again, old.error, noise)

    def _run_at(self, u: Array) -> Outcome:
        return self._model.run(self._taped.controls(u), self._taped.team.world)

    def _taped_at(self, u: Array) -> AbstractContextManager[Outcome]:
        return self._model.taped(self._taped.controls(u), self._taped.team.world, self._taped.rf)

    def _reading(self, outcome: Outcome) -> Reading:
        """A model that returns J alone leaves the constraints of the user's tape unverified."""
        probes, reading = self._probes, self._probes.read(outcome)
        if reading.table is None and not (outcome.taped_constraints or self._model.is_private):
            self.gap, probes.has_constraints = _NO_CONSTRAINTS, False
        return reading

    def _first_difference(self, outcome: Outcome) -> str | None:
        seen = [constraint.observation for constraint in outcome.taped_constraints]
        timeline, error = self._taped.functional.timeline, self._probes.error
        step = outcome.rf and first_difference(timeline, outcome.rf, seen, error)
        return self._taped.team.first(step)

    def _first_difference_at(self, place: int) -> str | None:
        """Where only the derivative differs, the two tapes part next to the result."""
        u, result = self._probes.points[place], self._probes.points[0]
        try:
            with self._taped.in_use():
                self._stand_at(u)
            with self._taped_at(u) as outcome:
                return self._first_difference(outcome)
        finally:
            with self._taped.in_use():
                self._stand_at(result)

    def _stand_at(self, u: Array) -> None:
        self._taped.functional(self._taped.controls(u))
        self._taped.functional.accept()


_NO_ROOM = "The result is not verified: the tape has no value on either side of it."
_WRONG_SLOPE = (
    "the tape's derivative is not that of its own values at the result. Run check_tape, and look "
    "for abs, max or conditional at a kink"
)
_NO_CONSTRAINTS = (
    "The result is not verified, for the model returns J alone. Let it return J and its list of "
    "Constraint."
)
_BRANCH = (
    " The model takes another branch here than where it was taped, or its data have changed. Give "
    "it as a function with start=, and the solver will tape it again"
)
_UNRECORDED = (
    " The model does something there that no tape records: a write to .dat.data, a float taken "
    "from the state, a number inside a form, or a branch right at the result. Or it keeps "
    "something from one run to the next"
)
