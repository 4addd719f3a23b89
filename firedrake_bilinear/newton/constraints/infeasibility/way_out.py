"""Looking beyond a violation that is stationary for steps of the control's own size.

It may be a saddle, and a field's size so far need not be its unit.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.constraints.farkas import Farkas
from firedrake_bilinear.newton.constraints.problem import ConstrainedProblem
from firedrake_bilinear.newton.state import Point


class Trial(NamedTuple):
    changes: Array  # relative, of the violation under each kind of weight
    constraints: Array


class WayOut:
    """The multipliers ``y`` weigh the violations.

    So do the merit ``penalties``, lest a move trade one violation for another and back.
    """

    unchanged = Farkas.stationary
    #: The relative move by which a saddle is looked for.
    perturbation = 0.1
    #: A field that is zero may have a unit this many decades from one.
    decades = 12.0
    #: The fields that are tried for a long move, and the share of the gap that one must open up.
    max_long_moves, opening = 3, 0.01

    def __init__(
        self, problem: ConstrainedProblem, point: Point, y: Array, penalties: Array
    ) -> None:
        assert point.dual
        self._problem, self._point, self._dual, self._y = problem, point, point.dual, y
        self._space, self._limits, self._box = problem.space, problem.limits, problem.objective.box
        self._weights = np.array([problem.limits.norms(y), penalties])
        self._violation = self._weights @ problem.limits.norms(point.dual.violations)

    def find(self) -> Array | None:
        """A control from which the run should go on."""
        return next(chain(self._nearby(), self._from_zero(), self._far_away()), None)

    def trial(self, x: Array) -> Trial:
        problem, limits = self._problem, self._limits
        try:
            values = problem.evaluate(x).constraints
        except EvaluationError:
            return Trial(np.full(2, np.inf), self._point.constraints)
        finally:
            problem.objective.restore()
        violation = self._weights @ limits.norms(limits.violation(values))
        return Trial(violation / self._violation - 1, values)

    def _nearby(self) -> Iterator[Array]:
        u = self._point.control
        # A control near zero does not show its own size.
        for reach in (self._magnitude(u), self._magnitude(0 * u)):
            for offset in (1.0, 0.0):
                x, change = self._perturbed(reach, offset)
                if change < -self.unchanged:
                    yield x

    def _from_zero(self) -> Iterator[Array]:
        """Bisect for the unit of the fields that are zero: too short a move changes nothing."""
        u, space = self._point.control, self._space
        if not (is_zero := space.max_by_field(abs(u)) == 0).any():
            return
        reach = self._magnitude(u) * space.spread_fields(is_zero)
        for offset in (1.0, 0.0):
            low, high = -self.decades, self.decades
            while high - low > 1:
                middle = (low + high) / 2
                x, change = self._perturbed(10**middle * reach, offset)
                if change < -self.unchanged:
                    yield x
                low, high = (middle, high) if change <= self.unchanged else (low, middle)

    def _far_away(self) -> Iterator[Array]:
        """One field with a slight slope, moved as far as it takes, if that harms no constraint.

        It must halve a violation, or free the constraints that block the other fields.
        """
        point, dual, limits = self._point, self._dual, self._limits
        now, allowed = limits.norms(dual.violations), limits.norms(dual.tolerances)
        reach = np.maximum(self._magnitude(point.control), self._magnitude(0 * point.control))
        # The multipliers may neglect a constraint that is dear in the metric.
        alike = dual.violations / np.where(now > allowed, now**2, np.inf)[limits.group]
        for x in chain(self._long_moves(self._y), self._long_moves(alike)):
            changes, values = self.trial(x)
            after = limits.norms(limits.violation(values))
            if np.isinf(changes).any() or np.any(after > (1 + self.unchanged) * now + allowed):
                continue
            slack = np.where(self._y > 0, limits.upper - values, values - limits.lower)
            rest = Farkas(self._problem, point, self._y * (slack <= dual.tolerances))
            is_open = rest.gap > 0 and rest.decrease(reach) > self.opening * rest.gap
            if is_open or np.any(after < now / 2 - allowed):
                yield x

    def _long_moves(self, y: Array) -> Iterator[Array]:
        """Each would close the gap under the weights ``y``, to first order."""
        u, space, box = self._point.control, self._space, self._box
        farkas, size = Farkas(self._problem, self._point, y), self._magnitude(u)
        room = np.where(farkas.normal > 0, u - box.lower, box.upper - u)
        d = -np.sign(farkas.normal) * size * (room > size)
        falls = -space.sum_by_field(space.mass * farkas.normal * d)
        falls *= falls < farkas.gap  # the model has seen the shorter moves
        for i in np.argsort(-falls)[: min(self.max_long_moves, np.count_nonzero(falls))]:
            own = space.spread_fields(np.arange(len(falls)) == i)
            yield box.project(u + farkas.gap / falls[i] * own * d)

    def _perturbed(self, reach: Array, offset: float) -> tuple[Array, float]:
        """With the change of the violation. The way down may bend with a constraint that is met."""
        point, dual, limits = self._point, self._dual, self._limits
        move = self.perturbation * reach * (offset + self._space.noise())
        changes, values = self.trial(x := self._box.project(point.control + move))
        if changes.max() >= -self.unchanged:
            small = np.maximum(dual.tolerances, self.unchanged * dual.violation)
            violations, is_met = limits.violation(values), abs(dual.violations) <= small
            bent = self._problem.moved_by(point, x, -violations, is_met & (violations != 0))
            x, changes = (x, changes) if bent is None else (bent, self.trial(bent).changes)
        return x, float(changes.max())

    def _magnitude(self, u: Array) -> Array:
        return self._space.magnitude(u, self._box.upper - self._box.lower)
