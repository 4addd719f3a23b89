"""Constraints that the model keeps by itself, as a conservative scheme keeps the mass.

Their values and their derivatives are rounding errors. Taken for real, those would bar the way as
well as any constraint in small units does, so only evaluations can tell the two apart.
"""

from __future__ import annotations

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.state import Point

from .lagrangian import Lagrangian


class Identities:
    #: A constraint is suspect if it is this near its limit, and a step as large as the control
    #: changes it by no more. So is one whose part in the Lagrangian cancels to this share.
    suspect = 1e-7
    #: A step moves the control by this share. The probes lie that far along it.
    distance, shares = 0.01, (0.998, 0.999, 1.0)
    #: Noise changes over such a hair by this share of what it does over the whole way.
    rough = 0.03
    #: Or it is no more than this share of the change in its terms.
    cancelled = 1e-9
    #: The noise at other points may be larger by this factor.
    margin = 1e3

    def __init__(self, objective: Lagrangian) -> None:
        self._objective, self._limits = objective, objective.limits
        self._is_real = self._limits.is_unreached | ~self._limits.is_limited

    def review(self, point: Point) -> bool:
        """Set the objective's ``noise`` at the accepted point. Return whether that took probes."""
        objective, limits = self._objective, self._limits
        was_idle = objective.noise > 0
        is_suspect = self._suspects(point) & ~self._is_real
        if not limits.any(is_suspect | was_idle):
            return False
        objective.noise = np.zeros_like(objective.noise)
        try:
            noise = self._noise(point, is_suspect)
        except EvaluationError:
            noise = objective.noise
        finally:
            objective.restore()
        if objective.space.any(point.control != 0):  # else the rounding shrinks with the probe
            self._is_real = self._is_real | (is_suspect & ~was_idle & (noise == 0))
        objective.noise = self.margin * noise
        return True

    def _suspects(self, point: Point) -> Mask:
        assert point.dual
        objective, limits, values = self._objective, self._limits, point.constraints
        gaps = self._by_field(abs(values - limits.nearest(values)))
        reach = point.dual.linearisation.reach[limits.group]
        is_suspect = np.maximum(gaps, reach) <= self.suspect
        is_pulling = self._by_field(point.dual.multipliers) > 0
        if limits.any(is_pulling & ~self._is_real):
            is_cancelling = self.suspect * objective.functional.terms() > abs(point.cost)
            is_suspect |= is_pulling & is_cancelling
        return is_suspect

    def _noise(self, point: Point, is_suspect: Mask) -> Array:
        """Zero for a real constraint, and for one that has neither a slope nor a change."""
        assert point.dual
        objective, u = self._objective, point.control
        space, box = objective.space, objective.box
        step = self.distance * space.magnitude(u, box.upper - box.lower) * (2 + space.noise()) / 3
        ahead, behind = (box.project(u + sign * step) - u for sign in (1, -1))
        step = np.where(abs(ahead) >= abs(behind), ahead, behind)
        found = []
        for share in self.shares:
            objective.value(u + share * step)
            found.append(objective.values)
        near = self._by_field(np.ptp(found, axis=0))
        far = self._by_field(found[-1] - point.constraints)
        reach = point.dual.linearisation.reach[self._limits.group]
        change = np.maximum(far, self.distance * reach) * is_suspect
        is_rough = (near >= self.rough * far) | (near == 0)
        is_noise = is_rough | self._are_cancelling(change * ~is_rough, u + step)
        return np.maximum(near, change / self.distance) * is_noise * is_suspect

    def _are_cancelling(self, change: Array, probe: Array) -> Mask:
        """Whether the terms on the tape change far more, on the way to ``probe``.

        The rounding of a matrix is the same at every point, and so looks like a smooth slope.
        """
        objective, space = self._objective, self._limits.space
        weights = 1 / (np.where(change > 0, change, np.inf) * space.spread_fields(space.volumes))
        members = objective.space.team.members
        fields = space.spread_fields(range(len(space.fields))) * members.size + members.rank
        own = np.unique(fields[change > 0])
        every = np.unique(np.concatenate(self._limits.comm.allgather(own)))

        def terms(entries: Mask) -> float:
            objective.transposed(weights * entries)
            return objective.functional.terms()

        def cancels(entries: Mask) -> bool:
            objective.value(probe)
            there = terms(entries)
            objective.restore()
            return self.cancelled * abs(there - terms(entries)) > 1

        if len(every) > 1 and not cancels(change > 0):
            return np.zeros(len(change), dtype=bool)
        return np.isin(fields, [field for field in every if cancels(fields == field)])

    def _by_field(self, vector: Array) -> Array:
        """At each entry, the largest of its field."""
        space = self._limits.space
        return space.spread_fields(space.max_by_field(abs(vector)))
