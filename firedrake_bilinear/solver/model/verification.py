"""Holding the tape against the model, run again at the result and on two sides of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.newton.constrained.lagrangian import Lagrangian
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.ranks import is_stranded
from firedrake_bilinear.solver.constraints import Constraint
from firedrake_bilinear.solver.taped_problem import TapedProblem
from firedrake_bilinear.tape import first_difference

from .function import Model, Outcome

#: How far from the result the probes lie, relative to the control. The others are for a result at
#: the edge of where the model can be solved.
DISTANCES = (1e-3, 1e-5, 1e-7)
#: How far a result may be off beside its solver's tolerance, or beside an error that was measured.
MARGIN = 10.0
#: The relative error that a derivative may have, beyond what its change along the probe explains.
SLOPE_ERROR = 1e-4


class Disagreement(Exception):
    """The message says how the model differs from its tape, and where."""


class Reading(NamedTuple):
    """J at one point, and the table of the constraints. That is ``None`` if it has another form."""

    value: float
    table: Array | None


class Verification:
    """It takes the tape's side at once, while ``objective`` stands at the result.

    ``start`` only shows how large the control can be.
    """

    def __init__(self, taped: TapedProblem, objective: Objective, start: Array) -> None:
        self._taped, self._space, self._box = taped, taped.space, objective.box
        self._error = MARGIN * taped.functional.solver_error()
        #: Why the result cannot count as verified, even if all agrees that can be compared.
        self.gap: str | None = None
        self._wrong_derivative: str | None = None
        result, box = objective.centre, objective.box
        size = self._space.magnitude(np.maximum(abs(result), abs(start)), box.upper - box.lower)
        self._points, self._expected = [result], [_reading(taped, objective)]
        self._has_constraints = True
        gradient, self._curvature, self._distance = objective.gradient_of_cost(), 0.0, 1.0
        for side in (1, -1):
            self._probe(objective, side * size * (2 + self._space.wave(side)) / 3, gradient)
        if len(self._points) == 1:
            self.gap = "The result is not verified: the tape has no value on either side of it."

    def run(self, model: Model, read: Callable[[Outcome], TapedProblem]) -> TapedProblem | None:
        """``None`` if they agree, or a new private tape that does. Else raise ``Disagreement``.

        The last run is at the result, so that the model's own variables are left there. It is
        taped if the others have disagreed.
        """
        if self._wrong_derivative:
            raise Disagreement(self._wrong_derivative)
        taped, world, self._is_private = self._taped, self._taped.team.world, model.is_private
        runs = [self._guarded(model.run, taped.controls(u), world) for u in self._points[1:]]
        found = [self._read(outcome, taped) for outcome in runs]
        if not self._mismatch(self._expected[1:], found):
            last = self._guarded(model.run, taped.controls(self._points[0]), world)
            if not self._mismatch(self._expected[:1], [self._read(last, taped)]):
                return None
        return self._guarded(self._tape_again, model, read, runs)

    # The tape's side

    def _probe(self, objective: Objective, direction: Array, gradient: Array) -> None:
        """Add a point along ``direction``, or against it where a bound is in the way."""
        result, box = self._points[0], self._box
        is_first, is_added = len(self._points) == 1, False
        for distance in DISTANCES:
            ahead, behind = (box.project(result + sign * distance * direction) for sign in (1, -1))
            u = np.where(abs(ahead - result) >= abs(behind - result) / 2, ahead, behind)
            with suppress(EvaluationError):
                objective.value(u)
                reading = _reading(self._taped, objective)
                fits = not is_first or self._fits(objective, u, reading, gradient, distance)
                if not is_added:
                    self._points, self._expected = [*self._points, u], [*self._expected, reading]
                    self._distance, is_added = min(self._distance, distance), True
                if fits:
                    return objective.restore()
            objective.restore()
        if is_added:
            self._wrong_derivative = objective.functional.find_wrong_derivative() or _WRONG_SLOPE

    def _fits(
        self, objective: Objective, u: Array, there: Reading, gradient: Array, distance: float
    ) -> bool:
        """The mean value theorem: the change in J lies between those of its two tangents."""
        space, step, here = self._space, u - self._points[0], self._expected[0]
        slopes = [space.dot(g, step) for g in (gradient, objective.gradient_of_cost())]
        spread, change = abs(slopes[1] - slopes[0]), objective.sign * (there.value - here.value)
        self._curvature = self._curvature or spread / distance**2
        noise = self._allowed_in_value(abs(here.value), abs(change) / distance)
        allowed = 0.6 * spread + SLOPE_ERROR * space.dot(abs(gradient), abs(step)) + noise
        return abs(change - sum(slopes) / 2) <= allowed

    # The model's side

    def _guarded(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Whatever the model raises, the user must not lose the result."""
        try:
            return action(*arguments)
        except Exception as error:
            if isinstance(error, Disagreement) or is_stranded(error):
                raise
            cause = " ".join(str(error).split())
            raise Disagreement(
                f"the model fails when it is run again ({type(error).__name__}: {cause})"
            ) from error

    def _read(self, outcome: Outcome, taped: TapedProblem) -> Reading:
        value = taped.functional.total(float(outcome.value), near=self._expected[0].value)
        made = [c for c in outcome.constraints if isinstance(c, Constraint)]
        if not taped.constraints.taped:
            return Reading(value, None if made else _NO_TABLE)
        if not made and not self._is_private:
            self.gap, self._has_constraints = _NO_CONSTRAINTS, False
        return Reading(value, taped.constraints.table_of(made))

    def _tape_again(
        self, model: Model, read: Callable[[Outcome], TapedProblem], runs: Sequence[Outcome]
    ) -> TapedProblem | None:
        """A new tape that passes the guards is the model there, free of its solvers' errors."""
        old = self._taped
        with model.taped(old.controls(self._points[0]), old.team.world, old.rf) as outcome:
            runs, step = [outcome, *runs], self._first_difference(outcome)
            new, refusal = None, ""
            try:
                new = read(outcome)
            except InputError as error:
                refusal = f" {error}".removesuffix(".")
        found = [self._read(run, old) for run in runs]
        mismatch, is_branch = self._mismatch(self._expected, found), False
        if new and not new.findings.doubts:
            with suppress(EvaluationError):
                exact, again = self._evaluate(new), [self._read(run, new) for run in runs]
                noise = _distance(exact[0], again[0])
                mismatch = self._mismatch(self._expected, found, noise)
                is_branch = not self._mismatch(exact, again, noise, new)
        if not mismatch:
            return None
        if is_branch and model.is_private:
            return new
        step = step or self._first_difference_beside(model, mismatch.place)
        where = f" The first step that differs is {step}." if step else ""
        advice = _BRANCH if is_branch else refusal or _UNRECORDED
        raise Disagreement(
            f"the model, run again, is not its tape: {mismatch.text}.{where}{advice}"
        )

    def _evaluate(self, new: TapedProblem) -> list[Reading]:
        readings = []
        with new.in_use():
            objective = new.objective(self._box)
            for u in self._points:
                objective.value(u)
                readings.append(_reading(new, objective))
                (new.functional.accept if u is self._points[0] else new.functional.restore)()
        self._taped.functional.work.include(new.functional.work)
        return readings

    def _first_difference(self, outcome: Outcome) -> str | None:
        seen = [c.observation for c in outcome.constraints if isinstance(c, Constraint)]
        old, error = self._taped.functional.timeline, max(self._error, 1e-8)
        step = outcome.rf and first_difference(old, outcome.rf, seen, error)
        return self._taped.team.first(step)

    def _first_difference_beside(self, model: Model, place: int) -> str | None:
        """Where only the derivative differs, the two tapes part next to the result."""
        old = self._taped
        if place == 0:
            return None
        try:
            self._move_tape(self._points[place])
            with model.taped(old.controls(self._points[place]), old.team.world, old.rf) as outcome:
                return self._first_difference(outcome)
        finally:
            self._move_tape(self._points[0])

    def _move_tape(self, u: Array) -> None:
        with self._taped.in_use():
            self._taped.functional(self._taped.controls(u))
            self._taped.functional.accept()

    # The comparison

    def _mismatch(
        self,
        expected: Sequence[Reading],
        found: Sequence[Reading],
        noise: Reading | None = None,
        taped: TapedProblem | None = None,
    ) -> _Mismatch | None:
        """The first difference that neither the solvers' tolerances nor ``noise`` explain."""
        taped, noise = taped or self._taped, noise or Reading(0.0, None)
        around = self._expected if taped is self._taped else expected
        values = [reading.value for reading in around]
        allowed = self._allowed_in_value(max(map(abs, values)), np.ptp(values) / self._distance)
        for place, (tape, model) in enumerate(zip(expected, found, strict=True)):
            near = "next to the result, " if place else ""
            text = None
            if not abs(model.value - tape.value) <= allowed + MARGIN * noise.value:
                text = f"J is {model.value:.10g}, and on the tape {tape.value:.10g}"
            if self._has_constraints:
                text = self._in_constraints(tape, model, around, noise, taped) or text
            if text := taped.team.first(text):
                return _Mismatch(place, near + text)
        return None

    def _allowed_in_value(self, value: float, slope: float) -> float:
        """A misfit is small by cancellation, and its error is that of the states in it."""
        error, curvature = self._error, self._curvature
        return error * (value + slope + math.sqrt(value * curvature) + error * curvature)

    def _in_constraints(
        self,
        tape: Reading,
        model: Reading,
        around: Sequence[Reading],
        noise: Reading,
        taped: TapedProblem,
    ) -> str | None:
        if model.table is None:
            return "it returns other constraints than those of the problem"
        if tape.table is None or not taped.constraints.taped:
            return None
        space = taped.constraints.space
        values = np.array([reading.table[0] for reading in around if reading.table is not None])
        sizes = abs(values).max(axis=0) + np.ptp(values, axis=0) / self._distance
        allowed = self._error * space.max_by_field(sizes)
        if noise.table is not None and not space.any(noise.table.shape != tape.table.shape):
            allowed += MARGIN * space.max_by_field(noise.table.max(axis=0))
        gaps = _distance(tape, model).table
        assert gaps is not None
        own = self._error * np.where(np.isfinite(tape.table), abs(tape.table), 0.0)
        gaps = np.where(gaps <= space.spread_fields(allowed) + own, 0.0, np.nan_to_num(gaps, nan=1))
        for what, row in zip(("", "the lower limit of ", "the upper limit of "), gaps, strict=True):
            for number, gap in enumerate(taped.constraints.largest(row)):
                if gap:
                    return f"{what}constraint {number} differs by {gap:.3g}"
        return None


class _Mismatch(NamedTuple):
    place: int  # among the points
    text: str


def _reading(taped: TapedProblem, objective: Objective) -> Reading:
    """At the latest point."""
    if not (isinstance(objective, Lagrangian) and taped.constraints.taped):
        return Reading(objective.latest_value(), _NO_TABLE)
    table = taped.constraints.table(objective.values, objective.limits)
    return Reading(objective.latest_value(), table)


def _distance(first: Reading, second: Reading) -> Reading:
    table = None
    if first.table is not None and second.table is not None:
        with np.errstate(invalid="ignore"):
            table = np.where(first.table == second.table, 0.0, abs(first.table - second.table))
    return Reading(abs(first.value - second.value), table)


_NO_TABLE = np.zeros((3, 0))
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
