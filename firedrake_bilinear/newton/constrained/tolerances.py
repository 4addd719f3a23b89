"""The violation that each entry of the constraints is allowed, from that entry's own size."""

from __future__ import annotations

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.stopping import Tolerance

from .lagrangian import Lagrangian


class ConstraintTolerances:
    """An entry is as large as its value, its limit, or the terms that cancel in it."""

    def __init__(self, lagrangian: Lagrangian, tolerance: Tolerance) -> None:
        self._lagrangian, self._limits, self._tolerance = lagrangian, lagrangian.limits, tolerance
        self._terms = np.zeros(self._limits.space.size)

    def measure(self, reach: Array) -> None:
        """At a new point. ``reach`` is the mean size of the terms in each group."""
        lagrangian, limits = self._lagrangian, self._limits
        values, terms = lagrangian.values * limits.is_limited, reach[limits.group]
        typical = np.maximum(limits.largest(values), reach)[limits.group]
        is_small = np.abs(limits.nearest(values)) < thresholds.SHARE_OF_LARGEST * typical
        is_node = limits.is_limited & ~limits.is_number
        if limits.space.any(is_node & is_small):  # such a limit says nothing of the entry's size
            direction = np.abs(lagrangian.centre) * (3 + lagrangian.space.noise()) / 4
            slopes = lagrangian.penalised(direction, np.zeros_like(values))[1]
            terms = np.where(limits.is_number, terms, np.abs(slopes))
        past = thresholds.SHARE_OF_LARGEST * np.maximum(self._terms, np.abs(values))
        self._terms = np.maximum(terms, past) * limits.is_limited

    def of_entries(self, values: Array) -> Array:
        limits, given = self._limits, self._tolerance.absolute
        own = np.maximum.reduce([np.abs(values), np.abs(limits.nearest(values)), self._terms])
        field = self._sizes(values)[limits.group]
        # The rounding of a solve is that of its largest entry, and may reach the smallest.
        rounding = np.minimum(thresholds.CONSTRAINT_ROUNDING * field, given * np.maximum(own, 1))
        return np.maximum(self._tolerance.of_constraints(np.where(own > 0, own, field)), rounding)

    def of_groups(self, values: Array) -> Array:
        return self._tolerance.of_constraints(self._sizes(values))

    def _sizes(self, values: Array) -> Array:
        limits = self._limits
        held = np.clip(values, limits.lower, limits.upper)
        sizes = np.maximum.reduce([np.abs(values), np.abs(held), self._terms])
        return limits.largest(sizes * limits.is_limited)
