"""The gradients of single entries of the constraints, and the preconditioner that they give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.model.memory import Memory

from .lagrangian import Lagrangian


class Rows:
    """Each costs an adjoint sweep, so they are fetched on demand and kept while they hold."""

    def __init__(self, lagrangian: Lagrangian, capacity: int) -> None:
        #: The Hessian actions that CG has taken for want of rows.
        self.spent_without = 0
        self._lagrangian, self.capacity = lagrangian, capacity
        self._limits, self.space = lagrangian.limits.space, lagrangian.space
        self.clear()

    def clear(self) -> None:
        self.matrix = np.zeros((0, self.space.size))
        self._entries = np.zeros(0, dtype=int)  # −1 for those of other ranks
        #: The entries whose rows are here.
        self.known = np.zeros(self._limits.size, dtype=bool)

    def renew(self) -> None:
        """At a new point, forget the rows unless one sweep shows that they have not changed."""
        if len(self.matrix) > 1:
            weights = self.known * (2 + self._limits.noise())
            fresh, kept = self._lagrangian.transposed(weights), self.transposed(weights)
            if self.space.norm(fresh - kept) <= thresholds.SAME_ROWS * self.space.norm(fresh):
                return
        self.clear()

    def missing(self, entries: Mask) -> int:
        return int(self._limits.sum(entries & ~self.known))

    def fetch(self, entries: Mask) -> None:
        space, rows, places = self._limits, [], []
        for rank, indices in enumerate(space.comm.allgather(np.flatnonzero(entries & ~self.known))):
            for index in indices:
                unit = np.zeros(space.size)
                if rank == space.comm.rank:
                    unit[index] = 1 / space.mass[index]
                rows.append(self._lagrangian.transposed(unit))
                places.append(index if rank == space.comm.rank else -1)
        if rows:
            self.matrix = np.vstack([self.matrix, rows])
            self._entries, self.known = np.append(self._entries, places), self.known | entries

    def gathered(self, vector: Array) -> Array:
        """A vector of the constraints, times the mass, in the order of the rows."""
        mine, local = self._entries >= 0, np.zeros(len(self._entries))
        local[mine] = (self._limits.mass * vector)[self._entries[mine]]
        return self.space.comm.allreduce(local)

    def transposed(self, multipliers: Array) -> Array:
        """Aᵀμ, as far as the rows reach."""
        return self.gathered(multipliers) @ self.matrix

    def applied(self, v: Array) -> Array:
        """A v, as far as the rows reach."""
        mine, result = self._entries >= 0, np.zeros(self._limits.size)
        result[self._entries[mine]] = self.space.products(self.matrix, v)[mine]
        return result


class Stiffened:
    """``memory`` plus Aᵀ ρ A on the known rows, by Woodbury's formula."""

    rescales = False

    def __init__(self, memory: Memory, rows: Rows) -> None:
        self._memory, self._rows, self._space = memory, rows, rows.space
        self.solves_on_masks, self.nu, self.rest = memory.solves_on_masks, memory.nu, memory.rest
        self._matrix, self._weights, self._chosen = (
            rows.matrix[:0],
            np.zeros(0),
            np.zeros(0, dtype=int),
        )
        self._pairs: list[tuple[Array, Array]] = []
        self._is_whole = True
        self._nodes: Mask | None = None
        self._inverses: dict[int, Array] = {}  # for each row, on those nodes
        self._factors: Any = None

    def set_stiffness(self, stiffness: Array) -> None:
        """ρ at the entries that are at a limit, and zero at the others."""
        weights = self._rows.gathered(stiffness)
        self._chosen = np.flatnonzero(weights)
        self._matrix, self._weights, self._factors = (
            self._rows.matrix[self._chosen],
            weights[self._chosen],
            None,
        )
        self._is_whole = not self._rows.missing(stiffness > 0)

    def penalty(self, v: Array) -> Array:
        return (self._weights * self._space.products(self._matrix, v)) @ self._matrix

    def set_shift(self, shift: float) -> None:
        if shift != self._memory.shift:
            self._nodes = None
        self._memory.set_shift(shift)
        self.nu = self._memory.nu

    def apply(self, v: Array) -> Array:
        return self._memory.apply(v) + self.penalty(v)

    def solve(self, b: Array, nodes: Mask) -> Array:
        x = self._memory.solve(b, nodes)
        if not len(self._chosen):
            return x
        inverses, factors = self._on(nodes)
        return (
            x
            - linalg.lu_solve(factors, self._space.products(self._matrix, x), check_finite=False)
            @ inverses
        )

    def next_sets(self, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        return self._memory.next_sets(x, slope, scale)

    def learn(self, pairs: Sequence[tuple[Array, Array]]) -> None:
        """The memory is for H alone. With many rows, changing it is dear and waits for the end."""
        if self._is_whole:
            self._pairs += [(v, action - self.penalty(v)) for v, action in pairs]
        if len(self._chosen) <= thresholds.FEW_ROWS:
            self.finish()

    def finish(self) -> None:
        if self._pairs:
            self._memory.learn(self._pairs[-thresholds.MEMORY_RANK :])
            self._pairs, self._nodes, self.nu = [], None, self._memory.nu

    def _on(self, nodes: Mask) -> tuple[Array, Any]:
        if self._nodes is None or self._space.any(nodes != self._nodes):
            self._nodes, self._inverses, self._factors = nodes, {}, None
        if self._factors is None:
            if new := [i for i in self._chosen if i not in self._inverses]:
                self._inverses.update(
                    zip(new, self._memory.solve(self._rows.matrix[new], nodes), strict=True)
                )
            inverses = np.array([self._inverses[i] for i in self._chosen])
            small = self._space.products(self._matrix, inverses) + np.diag(1 / self._weights)
            self._factors = inverses, linalg.lu_factor(small, check_finite=False)
        return self._factors
