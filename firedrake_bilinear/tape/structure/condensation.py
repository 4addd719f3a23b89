"""Substituting copies and loads out of the tangent system, where that adds no entry to it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from firedrake_bilinear.arrays import Mask
from firedrake_bilinear.matrices import product


class Condensation:
    """``matrix`` has this rank's rows, and ``controls`` columns before those of its unknowns.

    The row of an unknown that ``is_explicit`` gives it outright, and has −1 on the diagonal.
    """

    def __init__(self, matrix: Any, controls: int, is_explicit: Mask, comm: Any) -> None:
        self._matrix, self._controls, self._comm = matrix, controls, comm
        self._is_explicit = is_explicit
        first = controls + (comm.exscan(len(is_explicit)) or 0)
        self._own = slice(first, first + len(is_explicit))

    def keeping(self, places: Any) -> tuple[Any, Any]:
        """The smaller matrix, which has the unknowns at ``places`` or their equals.

        With it comes the new place of each unknown or its equal, or −1 if neither is left.
        """
        originals = self._originals()
        places = originals[places]
        may_go = self._is_explicit.copy()
        may_go[places] = False
        # An unknown with one source adds no fill, nor one with one use. Both kinds at once may.
        is_out = may_go & (np.diff(self._matrix.indptr) <= 2)
        matrix = self._substituted(self._matrix, is_out)
        counts = np.bincount(matrix[~is_out].indices, minlength=matrix.shape[1])
        is_out |= may_go & (self._comm.allreduce(counts)[self._own] <= 2)
        matrix = self._substituted(matrix, is_out)
        renumbered = np.where(is_out, -1, np.cumsum(~is_out) - 1)
        return matrix[~is_out][:, ~self._columns(is_out)], renumbered[originals]

    def _originals(self) -> Any:
        """For each unknown, the first of this rank's of which it is a plain copy."""
        is_single = self._is_explicit & (np.diff(self._matrix.indptr) == 2)
        links = self._matrix[:, self._own].tocoo()
        is_copy = is_single[links.row] & (links.data == 1)
        originals = np.arange(len(is_single))
        originals[links.row[is_copy]] = links.col[is_copy]
        while np.any(originals[originals] != originals):
            originals = originals[originals]
        return originals

    def _substituted(self, matrix: Any, is_out: Mask) -> Any:
        """Each round halves the chains of such unknowns."""
        unit = sparse.diags_array(1.0 * is_out, offsets=self._own.start, shape=matrix.shape)
        picks, sources = sparse.diags_array(1.0 * self._columns(is_out)), matrix + unit
        while self._comm.allreduce((links := sources @ picks).nnz):
            sources = sources - links + product(links[:, self._controls :], sources, self._comm)
        return sources - unit

    def _columns(self, unknowns: Mask) -> Mask:
        return np.concatenate([np.zeros(self._controls, bool), *self._comm.allgather(unknowns)])
