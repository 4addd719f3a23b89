"""Single rows of the constraints' Jacobian A, and the preconditioner that they give."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.newton.bounds.quasi_newton import Pair, QuasiNewton

from .lagrangian import Lagrangian

#: So many rows are always worth fetching.
FEW_ROWS = 30
#: Rows that differ by less than this are the same.
SAME_ROWS = 1e-11


class Jacobian:
    """A at one point. A row costs an adjoint sweep, so it is fetched on demand and then kept."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian, self._limits = lagrangian, lagrangian.limits
        self.space = lagrangian.space
        self.rows = np.zeros((0, self.space.size))
        self._entries = np.zeros(0, dtype=int)  # −1 for those of other ranks
        #: The entries whose rows are here.
        self.known = np.zeros(self._limits.space.size, dtype=bool)

    def at_latest_point(self) -> Jacobian:
        """Itself, if one sweep shows that its rows have not changed."""
        if len(self.rows) > 1:
            weights = self.known * (2 + self._limits.space.noise())
            fresh, kept = self._lagrangian.transposed(weights), self.transposed(weights)
            if self.space.norm(fresh - kept) <= SAME_ROWS * self.space.norm(fresh):
                return self
        return Jacobian(self._lagrangian)

    def fetch(self, entries: Mask, capacity: float = np.inf) -> None:
        """To stay within ``capacity``, the rows of all other entries may be dropped."""
        limits, rows, places = self._limits, [], []
        if limits.count(entries | self.known) > capacity:
            kept = self.gathered(entries.astype(float)) > 0
            self.rows, self._entries = self.rows[kept], self._entries[kept]
            self.known = self.known & entries
        wanted = limits.comm.allgather(np.flatnonzero(entries & ~self.known))
        for rank, indices in enumerate(wanted):
            for index in indices:
                unit = np.zeros(limits.space.size)
                if rank == limits.comm.rank:
                    unit[index] = 1 / limits.space.mass[index]
                rows.append(self._lagrangian.transposed(unit))
                places.append(index if rank == limits.comm.rank else -1)
        if rows:
            self.rows = np.vstack([self.rows, rows])
            self._entries, self.known = np.append(self._entries, places), self.known | entries

    def gathered(self, vector: Array) -> Array:
        """A vector of the constraints, times the mass, in the order of the rows."""
        mine, local = self._entries >= 0, np.zeros(len(self._entries))
        local[mine] = (self._limits.space.mass * vector)[self._entries[mine]]
        return self._limits.comm.allreduce(local)

    def transposed(self, multipliers: Array) -> Array:
        """Aᵀμ. It takes a sweep unless the rows reach."""
        if self._limits.any((multipliers != 0) & ~self.known):
            return self._lagrangian.transposed(multipliers)
        return self.gathered(multipliers) @ self.rows

    def applied(self, v: Array) -> Array:
        """A v, as far as the rows reach."""
        mine, result = self._entries >= 0, np.zeros(self._limits.space.size)
        result[self._entries[mine]] = self.space.products(self.rows, v)[mine]
        return result


class AugmentedPreconditioner:
    """``base`` plus Aᵀ ρ A on some rows, by Woodbury's formula."""

    def __init__(self, base: QuasiNewton, space: Any) -> None:
        self._base, self._space = base, space
        self.solves_on_masks, self.regularisation = base.solves_on_masks, base.regularisation
        self._pairs: list[Pair] = []
        self._nodes: Mask | None = None
        self._all_rows: Array | None = None
        self._inverses: dict[Any, Array] = {}  # of ``base`` on those nodes, for each row
        self._factors: Any = None

    @property
    def nu(self) -> Array:
        return self._base.nu

    def set_rows(self, jacobian: Jacobian, penalties: Array, is_whole: bool) -> None:
        """The rows whose ρ is not zero. If ``is_whole``, they are all that the model has."""
        weights = jacobian.gathered(penalties)
        if self._all_rows is not jacobian.rows:
            self._all_rows, self._nodes = jacobian.rows, None
        self._chosen, self._is_whole, self._factors = np.flatnonzero(weights), is_whole, None
        self._rows, self._weights = jacobian.rows[self._chosen], weights[self._chosen]

    def penalty(self, v: Array) -> Array:
        return (self._weights * self._space.products(self._rows, v)) @ self._rows

    def apply(self, v: Array) -> Array:
        return self._base.apply(v) + self.penalty(v)

    def solve(self, b: Array, nodes: Mask) -> Array:
        x = self._base.solve(b, nodes)
        if not len(self._chosen):
            return x
        inverses, factors = self._on(nodes)
        products = self._space.products(self._rows, x)
        return x - linalg.lu_solve(factors, products, check_finite=False) @ inverses

    def next_sets(self, box: Box, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        return self._base.next_sets(box, x, slope, scale)

    def update(self, pairs: list[Pair]) -> None:
        """``base`` is for H alone. With many rows, changing it is dear and waits for ``flush``."""
        if self._is_whole:
            self._pairs += [(v, action - self.penalty(v)) for v, action in pairs]
        pairs.clear()
        if len(self._chosen) <= FEW_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._pairs:
            self._base.update(self._pairs[-self._base.rank :])
            self._pairs, self._nodes = [], None

    def _on(self, nodes: Mask) -> tuple[Array, Any]:
        if self._nodes is None or self._space.any(nodes != self._nodes):
            self._nodes, self._inverses, self._factors = nodes, {}, None
        if self._factors is None:
            if new := [i for i, row in enumerate(self._chosen) if row not in self._inverses]:
                inverses = self._base.solve(self._rows[new], nodes)
                self._inverses.update(zip(self._chosen[new], inverses, strict=True))
            inverses = np.array([self._inverses[row] for row in self._chosen])
            small = self._space.products(self._rows, inverses) + np.diag(1 / self._weights)
            self._factors = inverses, linalg.lu_factor(small, check_finite=False)
        return self._factors
