"""The constrained quantities as one distributed vector, with their limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import Array, is_real
from firedrake_bilinear.controls.space import ControlSpace


class Limits:
    """The quantities are numbers and Functions: those on the tape first, then the external ones.

    Quantities of one ``group`` have the same units, as a state has at each step of a time loop.
    """

    def __init__(
        self,
        space: ControlSpace,
        lower: Array,
        upper: Array,
        groups: Sequence[int],
        names: Sequence[str],
    ) -> None:
        self.space, self.lower, self.upper, self.names = space, lower, upper, list(names)
        self.group = space.spread(groups).astype(int)
        #: Whether an entry is a number of its own, and not a node of a field.
        self.is_number = space.spread_fields([is_real(f.space) for f in space.fields]) > 0
        self.has_fields = space.any(~self.is_number)

    def violation(self, values: Array) -> Array:
        """Positive above the upper limit, and negative below the lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def sums(self, vector: Array) -> Array:
        """The integral over each group."""
        local = np.bincount(self.group, self.space.mass * vector, len(self.names))
        return self.space.comm.allreduce(local)

    def norms(self, vector: Array) -> Array:
        return np.sqrt(self.sums(vector**2))

    def largest(self, vector: Array) -> Array:
        local = np.zeros(len(self.names))
        np.maximum.at(local, self.group, np.abs(vector))
        self.space.comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
        return local

    def sizes(self, values: Array) -> Array:
        """The magnitude of each group, by its values and by the limit that is nearest to them."""
        nearest = np.where(values - self.lower < self.upper - values, self.lower, self.upper)
        return np.maximum(
            self.largest(values), self.largest(np.where(np.isfinite(nearest), nearest, 0.0))
        )
