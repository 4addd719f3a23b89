"""The constrained quantities as one distributed vector, with their limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from firedrake_bilinear.arrays import Array, Mask, is_real
from firedrake_bilinear.controls.space import ControlSpace


class Limits:
    """The quantities are numbers and Functions: those on the tape first, then the external ones.

    Each field has a name. The entries of one ``group`` have the same scale, as a state has at each
    step of a time loop. ``is_unreached`` marks the quantities that no control changes.
    """

    def __init__(
        self,
        space: ControlSpace,
        lower: Array,
        upper: Array,
        group: NDArray[np.intp],
        names: Sequence[str],
        is_unreached: Mask,
    ) -> None:
        self.space, self.lower, self.upper, self._names = space, lower, upper, list(names)
        self.group, self.groups = group, int(space.max(np.append(group, 0.0))) + 1
        self.is_unreached, self.is_limited = is_unreached, np.isfinite(lower) | np.isfinite(upper)
        #: Whether an entry is a number of its own, and not a node of a field.
        self.is_number = space.spread_fields([is_real(f.space) for f in space.fields]) > 0
        self.has_fields = space.any(~self.is_number)

    def violation(self, values: Array) -> Array:
        """Positive above the upper limit, and negative below the lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def sums(self, vector: Array) -> Array:
        """The integral over each group."""
        local = np.bincount(self.group, self.space.mass * vector, self.groups)
        return self.space.comm.allreduce(local)

    def norms(self, vector: Array) -> Array:
        return np.sqrt(self.sums(vector**2))

    def largest(self, vector: Array) -> Array:
        local = np.zeros(self.groups)
        np.maximum.at(local, self.group, np.abs(vector))
        self.space.comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
        return local

    def nearest(self, values: Array) -> Array:
        """The limit that is nearest to each entry, or zero if it has none."""
        nearest = np.where(values - self.lower < self.upper - values, self.lower, self.upper)
        return np.where(self.is_limited, nearest, 0.0)

    def describe(self, violation: Array, allowed: Array) -> str:
        """The worst of the violations that are not ``allowed``, in words."""
        excess = self.space.max_by_field(np.abs(violation) / allowed)
        sizes = self.space.max_by_field(np.abs(violation) * (np.abs(violation) > allowed))
        worst = [f"{self._names[i]} by {sizes[i]:.3g}" for i in np.argsort(-excess) if sizes[i]]
        return " and ".join(worst[:5])
