"""A sparse matrix R plus σ times the mass, with which PETSc solves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager
from scipy import sparse

from firedrake_bilinear.arrays import Array, Mask, is_real
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.matrices import (
    MULTIGRID,
    definite_preconditioners,
    on_the_diagonal,
    owned_rows,
    petsc_matrix,
    set_up_preconditioner,
)

from .base import Metric


class Indefinite(ArithmeticError):
    """R + σ M is not positive definite."""


class AssembledMetric(Metric):
    """``rows`` are this rank's rows of R. ``reassemble`` gives them anew, if R changes."""

    #: Sweeps between two masks, for each layer of nodes across the mesh. They cost half a mask.
    sweeps_per_layer, max_sweeps = 0.3, 200

    def __init__(
        self,
        space: ControlSpace,
        box: Box,
        tikhonov: list[float],
        rows: Any,
        description: str,
        work: Any,
        reassemble: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__(space, box, tikhonov)
        self.description, self._reassemble = description, reassemble
        self.varies = reassemble is not None
        self._work = work  # which counts the factorisations
        self._solvers: list[_BlockSolver] = []
        edge = max(
            f.space.dim() ** (1 / max(f.space.mesh().topological_dimension, 1))
            for f in space.fields
        )
        edge = space.comm.allreduce(edge, MPI.MAX)
        self._sweeps = int(np.clip(self.sweeps_per_layer * edge, 4, self.max_sweeps))
        self._build(rows, tikhonov)

    def apply(self, v: Array) -> Array:
        self._x.array[:] = v
        self._matrix.mult(self._x, self._y)
        return self.space.riesz(self._y.array_r)

    def solve(self, b: Array, nodes: Mask) -> Array:
        return self.solve_shifted(b, np.where(nodes, 0.0, np.inf))

    def solve_shifted(self, b: Array, shift: Array) -> Array:
        # One factorisation is kept for all the free nodes, and one for the latest other matrix.
        if not self._solvers:
            self._solvers = [_BlockSolver(self._matrix, self.space, self._work) for _ in range(2)]
        solver = self._solvers[self.space.any(shift != np.where(self.free, 0.0, np.inf))]
        with PETSc.Log.Event("BilinearMetric"):
            solver.factorise(shift)
            rows = np.atleast_2d(b * (self.space.mass * np.isfinite(shift)))
            return np.array([solver.solve(row) for row in rows]).reshape(b.shape)

    def matrix(self) -> Any:
        return owned_rows(self._matrix)

    def next_sets(self, box: Box, x: Array, slope: Array, scale: float = 1.0) -> Sets:
        """Node by node, the edge of an active set retreats one layer for each factorisation.

        Accelerated projected Jacobi sweeps move it many layers, for a product each.
        """
        diagonal = scale * self._row_sums
        y = ahead = box.project(x)
        for count in range(self._sweeps):
            q = ahead - (slope + scale * self.apply(ahead - x)) / diagonal
            y, previous = box.prox(q, diagonal), y
            ahead = y + count / (count + 3) * (y - previous)
        return box.sets(q, diagonal)

    def refresh(self) -> bool:
        return self._reassemble is not None and self._change(self._reassemble(), self.tikhonov)

    def lighten(self, share: float) -> bool:
        return self._change(self._rows, [share * sigma for sigma in self.tikhonov])

    def release(self) -> None:
        for solver in self._solvers:
            solver.destroy()
        self._solvers = []

    def _change(self, rows: Any, tikhonov: list[float]) -> bool:
        """Unless the result is indefinite."""
        old = self._rows, self.tikhonov
        try:
            self._build(rows, tikhonov)
        except Indefinite:
            self._build(*old)
            return False
        return True

    def _build(self, rows: Any, tikhonov: list[float]) -> None:
        space, self.tikhonov = self.space, tikhonov
        self.release()
        weights = space.spread_fields(self.tikhonov) * space.mass + ~space.support
        mass = on_the_diagonal(sparse.diags_array(weights, format="csr"), space.comm)
        self._rows, self._matrix = rows, petsc_matrix(rows + mass, space.size, space.comm)
        # SciPy drops zeros, perhaps on one side only. Cholesky may hang on such a pattern.
        transposed = self._matrix.transpose(PETSc.Mat())
        self._matrix.axpy(1.0, transposed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._matrix.scale(0.5)
        transposed.destroy()
        self._x, self._y = self._matrix.createVecs()
        self.nu = np.where(space.support, space.riesz(self._matrix.getDiagonal().array), 1.0)
        if space.any(self.free & ~(self.nu > 0)):
            raise Indefinite
        self.nu = np.where(self.free, self.nu, 1.0)
        self._row_sums = np.where(self.free, space.riesz(abs(rows + mass).sum(axis=1)), 1.0)
        self.solve(np.zeros(space.size), self.free)


class _BlockSolver:
    """Solves with a block of ``matrix`` plus a diagonal. The pattern and its ordering are kept."""

    #: The relative residual of a solve with multigrid.
    multigrid_rtol = 1e-9

    def __init__(self, matrix: Any, space: ControlSpace, work: Any) -> None:
        self._whole, self._space, self._work = matrix, space, work
        self._shift: Array | None = None
        self._ksp: Any = None

    def factorise(self, shift: Array) -> None:
        if self._shift is not None and not self._space.any(shift != self._shift):
            return
        if self._ksp is None:
            self._create()
        self._whole.copy(self._block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._b.array[:] = self._nodes = np.isfinite(shift)
        self._block.diagonalScale(self._b, self._b)
        self._whole.getDiagonal(self._b)
        self._b.array[:] += self._space.mass * np.where(self._nodes, shift, 0.0)
        self._block.setDiagonal(self._b)
        self._block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._shift = None
        self._work.factorisations += self._options["pc_type"] != "gamg"
        try:
            with self._manager.inserted_options():
                is_definite = set_up_preconditioner(self._ksp.pc, self._options)
        except PETSc.Error as error:
            raise Indefinite from error
        if not is_definite:
            raise Indefinite
        self._shift = shift

    def solve(self, b: Array) -> Array:
        self._b.array[:] = b
        if self._options["pc_type"] == "gamg":
            self._ksp.solve(self._b, self._x)
        else:
            self._ksp.pc.apply(self._b, self._x)
        return self._x.array_r * self._nodes

    def destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._block.destroy()

    def _create(self) -> None:
        spaces = [field.space for field in self._space.fields if not is_real(field.space)]
        size = self._space.comm.allreduce(max((V.dim() for V in spaces), default=0), MPI.MAX)
        row_length = self._whole.getInfo()["nz_used"] / self._whole.getSize()[0]
        found = definite_preconditioners(spaces, size, self._space.comm, row_length)
        self._options = found[0] if found else MULTIGRID
        krylov = {"ksp_type": "cg", "ksp_rtol": self.multigrid_rtol, "ksp_atol": 0}
        self._manager = OptionsManager(
            {**self._options, **krylov}, options_prefix="firedrake_bilinear_metric"
        )
        self._block = self._whole.duplicate(copy=True)
        self._x, self._b = self._block.createVecs()
        self._ksp = PETSc.KSP().create(self._block.comm)
        self._ksp.setOperators(self._block)
        self._manager.set_from_options(self._ksp)
