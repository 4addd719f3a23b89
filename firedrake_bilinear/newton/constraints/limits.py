"""The constrained quantities as one distributed vector, with their limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from firedrake_bilinear.arrays import Array, Mask, is_real
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.newton.tolerance import Tolerance
from firedrake_bilinear.ranks import Team


class Limits:
    """The quantities are numbers and Functions: those on the tape first, then the external ones.

    ``space`` holds this member's, and the sums run over all members of the ``team``. Each field has
    a name. The entries of one ``group`` have the same scale, as a state has at each step of a time
    loop. ``is_unreached`` marks the quantities that no control changes.
    """

    #: The relative error of a computed constraint, below which no violation is asked for.
    rounding = 1e-12

    def __init__(
        self,
        space: ControlSpace,
        team: Team,
        lower: Array,
        upper: Array,
        group: NDArray[np.intp],
        names: Sequence[str],
        is_unreached: Mask,
    ) -> None:
        self.space, self.comm, self.lower, self.upper = space, team.world, lower, upper
        member = f" of member {team.members.rank}" if team.members.size > 1 else ""
        self._names, self._members = [name + member for name in names], team.members
        counts = team.members.allgather(int(space.max(np.append(group, -1.0))) + 1)
        self.group, self.groups = group + sum(counts[: team.members.rank]), sum(counts)
        self.is_unreached, self.is_limited = is_unreached, np.isfinite(lower) | np.isfinite(upper)
        #: Whether an entry is a number of its own, and not a node of a field.
        self.is_number = space.spread_fields([is_real(f.space) for f in space.fields]) > 0
        self.has_fields = self.any(~self.is_number)

    def violation(self, values: Array) -> Array:
        """Positive above the upper limit, and negative below the lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def nearest(self, values: Array) -> Array:
        """The limit that is nearest to each entry, or zero if it has none."""
        nearest = np.where(values - self.lower < self.upper - values, self.lower, self.upper)
        return np.where(self.is_limited, nearest, 0.0)

    def allowed_violations(self, values: Array, terms: Array, rule: Tolerance) -> Array:
        """An entry is as large as its value, its limit, or the ``terms`` that cancel in it."""
        tolerance = rule.absolute
        own = np.maximum.reduce([np.abs(values), np.abs(self.nearest(values)), terms])
        held = np.abs(np.clip(values, self.lower, self.upper))
        sizes = np.maximum.reduce([np.abs(values), held, terms]) * self.is_limited
        field = self.largest(sizes)[self.group]
        size = np.where(own > 0, own, np.where(field > 0, field, 1.0))
        # The rounding of a solve is that of its largest entry, and may reach the smallest.
        whole = self.space.spread_fields(self.space.max_by_field(sizes))
        rounding = np.minimum(
            self.rounding * field + 4 * np.spacing(whole), tolerance * np.maximum(own, 1)
        )
        return np.maximum.reduce(
            [tolerance * np.minimum(size / rule.order_one[0], 1.0), self.rounding * size, rounding]
        )

    def count(self, mask: Mask) -> int:
        return int(self.comm.allreduce(np.count_nonzero(mask)))

    def any(self, mask: Mask | bool) -> bool:
        return bool(self.comm.allreduce(bool(np.any(mask)), MPI.LOR))

    def max(self, vector: Array) -> float:
        return float(self.comm.allreduce(np.abs(vector).max(initial=0.0), MPI.MAX))

    def dot(self, first: Array, second: Array) -> float:
        return float(self.comm.allreduce(np.sum(self.space.mass * first * second)))

    def sums(self, vector: Array) -> Array:
        """The integral over each group."""
        local = np.bincount(self.group, self.space.mass * vector, self.groups)
        return self.comm.allreduce(local.astype(float))

    def norms(self, vector: Array) -> Array:
        return np.sqrt(self.sums(vector**2))

    def largest(self, vector: Array) -> Array:
        local = np.zeros(self.groups)
        np.maximum.at(local, self.group, np.abs(vector))
        self.comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
        return local

    def describe(self, violation: Array, allowed: Array) -> str:
        """The worst of the violations that are not ``allowed``, in words."""
        excess = self.space.max_by_field(np.abs(violation) / allowed)
        sizes = self.space.max_by_field(np.abs(violation) * (np.abs(violation) > allowed))
        own = [(-excess[i], f"{self._names[i]} by {sizes[i]:.3g}") for i in np.flatnonzero(sizes)]
        every = sorted(entry for found in self._members.allgather(own) for entry in found)
        return " and ".join(text for _, text in every[:5])
