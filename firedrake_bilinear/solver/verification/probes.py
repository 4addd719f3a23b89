"""What the tape gives at the result and on two sides of it, and how far a model may differ."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.solver.function import Outcome
from firedrake_bilinear.solver.taped_problem import TapedProblem

#: How far from the result a probe lies, relative to the control. The later ones are for a result
#: at the edge of where the model can be solved, or is smooth.
DISTANCES = (1e-3, 1e-5, 1e-7)
#: The difference that needs no explanation, relative to what a change of the control does.
CLOSE = 1e-7
#: The relative error of the fast tape's own values.
ROUNDING = 1e-12
#: A constrained quantity this small is what a solver has left of a zero.
VANISHED = 1e-25
#: How far a value may be off beside its solver's tolerance, or beside an error that was measured.
MARGIN = 10.0
#: The relative error that a derivative may have, beyond what its change along the probe explains.
SLOPE_ERROR = 1e-4


class Reading(NamedTuple):
    """J at one point, and the constraints as :meth:`Constraints.table` has them.

    ``table`` is ``None`` for constraints of other kinds than the tape's.
    """

    value: float
    table: Array | None

    def distance(self, other: Reading) -> Reading:
        first, second, table = self.table, other.table, None
        if first is not None and second is not None and first.shape == second.shape:
            with np.errstate(invalid="ignore"):
                table = np.where(first == second, 0.0, abs(first - second))
        return Reading(abs(self.value - other.value), table)


class Mismatch(NamedTuple):
    place: int  # among the points
    text: str


class Probes:
    """``objective`` stands at the result, which is the first of the ``points``.

    ``start`` only shows how large the control can be.
    """

    def __init__(self, taped: TapedProblem, objective: Objective, start: Array) -> None:
        self.taped, self._box = taped, objective.box
        #: The relative error that the user's solvers may leave.
        self.error = max(MARGIN * taped.functional.solver_error(), CLOSE)
        self.points, self.readings = [objective.centre], [_reading(taped, objective)]
        self.has_right_slope, self._curvature, self._distance = True, 0.0, 1.0
        #: Whether the model has constraints to compare.
        self.has_constraints = True
        self._noise = objective.noise if isinstance(objective, Lagrangian) else np.zeros(0)
        space, width = taped.space, self._box.upper - self._box.lower
        size = space.magnitude(np.maximum(abs(objective.centre), abs(start)), width)
        gradient = objective.gradient_of_cost()
        self._rounding = ROUNDING * (taped.functional.terms() or abs(self.readings[0].value))
        for side in (1, -1):
            direction = side * size * (2 + space.wave(side)) / 3
            self._add(objective, direction, gradient if len(self.points) == 1 else None)

    def on(self, taped: TapedProblem, places: Sequence[int]) -> Probes:
        """Some of the same points on another tape, which is left at the first of them."""
        other = copy.copy(self)
        other.taped, readings = taped, {}
        with taped.in_use():
            objective = taped.objective(self._box)
            for place in places:
                objective.value(self.points[place])
                readings[place] = _reading(taped, objective)
                (taped.functional.accept if place == places[0] else taped.functional.restore)()
        self.taped.functional.work.include(taped.functional.work)
        other.readings = [readings.get(i, readings[places[0]]) for i in range(len(self.points))]
        return other

    def read(self, outcome: Outcome) -> Reading:
        taped = self.taped
        value = taped.functional.total(float(outcome.value), near=self.readings[0].value)
        return Reading(value, taped.constraints.table_of(outcome.taped_constraints))

    def mismatch(
        self, found: Mapping[int, Reading], is_exact: bool, noise: Reading | None = None
    ) -> Mismatch | None:
        """The first of the readings, by place, that differs from the tape's.

        Unless they are meant to be exact, they may have the errors of the user's solvers, and
        ``noise`` that was measured.
        """
        values = [reading.value for reading in self.readings]
        slope, error = np.ptp(values) / self._distance, CLOSE if is_exact else self.error
        allowed = self._allowed(error, max(map(abs, values)), slope)
        if is_exact:  # a constant in J must not hide a wrong slope
            allowed = min(allowed, CLOSE * (slope + self._curvature))
        allowed += self._rounding + (MARGIN * noise.value if noise else 0.0)
        for place, model in sorted(found.items()):
            tape = self.readings[place]
            text = self._in_constraints(tape, model, error, noise) if self.has_constraints else None
            if not (text or abs(model.value - tape.value) <= allowed):
                text = f"J is {model.value:.10g}, and on the tape {tape.value:.10g}"
            if text := self.taped.team.first(text):
                return Mismatch(place, f"next to the result, {text}" if place else text)
        return None

    def _add(self, objective: Objective, direction: Array, gradient: Array | None) -> None:
        """A point along ``direction``, or against it where a bound is in the way.

        If the ``gradient`` at the result is given, it is tested on the way there.
        """
        result, count = self.points[0], len(self.points)
        for distance in DISTANCES:
            ahead, behind = (self._box.project(result + s * distance * direction) for s in (1, -1))
            u = np.where(abs(ahead - result) >= abs(behind - result) / 2, ahead, behind)
            fits = False
            with suppress(EvaluationError):
                objective.value(u)
                reading = _reading(self.taped, objective)
                fits = gradient is None or self._fits(objective, u, gradient, distance)
                if len(self.points) == count:
                    self.points, self.readings = [*self.points, u], [*self.readings, reading]
                    self._distance = min(self._distance, distance)
            objective.restore()
            if fits:
                return
        self.has_right_slope &= len(self.points) == count

    def _fits(self, objective: Objective, u: Array, gradient: Array, distance: float) -> bool:
        """The mean value theorem: the change in J lies between those along its two tangents."""
        space, step, value = objective.space, u - self.points[0], self.readings[0].value
        change = objective.sign * (objective.latest_value() - value)
        first, last = (space.dot(g, step) for g in (gradient, objective.gradient_of_cost()))
        self._curvature = self._curvature or abs(last - first) / distance**2
        slack = SLOPE_ERROR * space.dot(abs(gradient), abs(step)) + abs(last - first) / MARGIN
        slack += self._allowed(self.error, abs(value), abs(change) / distance)
        return min(first, last) - slack <= change <= max(first, last) + slack

    def _allowed(self, error: float, value: float, slope: float) -> float:
        """A misfit is small by cancellation, and has the error of the states in it."""
        curvature = self._curvature
        return error * (value + slope + math.sqrt(value * curvature) + error * curvature)

    def _in_constraints(
        self, tape: Reading, model: Reading, error: float, noise: Reading | None
    ) -> str | None:
        constraints, gaps = self.taped.constraints, tape.distance(model).table
        if self.taped.team.any(gaps is None) or gaps is None or tape.table is None:
            return "it returns other constraints than those of the problem"
        if not constraints.taped:
            return None
        space = constraints.space
        values = np.array([r.table[0] for r in self.readings if r.table is not None])
        sizes = abs(values).max(axis=0) + np.ptp(values, axis=0) / self._distance
        allowed = error * space.max_by_field(sizes) + VANISHED
        if not space.any(self._noise.shape != sizes.shape):  # a new tape may have others
            allowed += space.max_by_field(self._noise)
        if noise and noise.table is not None and not space.any(noise.table.shape != gaps.shape):
            allowed += MARGIN * space.max_by_field(noise.table.max(axis=0))
        own = error * np.where(np.isfinite(tape.table), abs(tape.table), 0.0)
        gaps = np.where(gaps <= space.spread_fields(allowed) + own, 0.0, np.nan_to_num(gaps, nan=1))
        for what, row in zip(("", "the lower limit of ", "the upper limit of "), gaps, strict=True):
            for number, gap in enumerate(constraints.largest(row)):
                if gap:
                    return f"{what}constraint {number} differs by {gap:.3g}"
        return None


def _reading(taped: TapedProblem, objective: Objective) -> Reading:
    """At the latest point."""
    table = taped.constraints.table_of([])
    if isinstance(objective, Lagrangian) and taped.constraints.taped:
        table = taped.constraints.table(objective.values, objective.limits)
    return Reading(objective.latest_value(), table)
