"""The metric with the constraints on fields, as one sparse matrix that MUMPS factorises.

With the tape's blocks E and G, the states change by T = −G⁻¹ E, and the Jacobian is A = S T, where
S picks the limited entries. With the misfit's curvature M, P + D + TᵀM T + Aᵀ W A is the Schur
complement of

    P + D       0        Eᵀ
      0     M + SᵀW S    Gᵀ
      E         G        0
"""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy import sparse

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.matrices import (
    diagonally_dominant,
    on_the_diagonal,
    petsc_matrix,
    solve_rows,
)
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian


class Unfactorisable(ArithmeticError):
    """The factors exceed their memory, or the matrix is singular."""


class SaddlePoint:
    """``metric`` has this rank's rows of P, and ``memory`` is in MiB."""

    #: Right-hand sides that are solved for together.
    batch = 16

    def __init__(self, lagrangian: Lagrangian, blocks: Any, metric: Any, memory: float) -> None:
        self._space, self._mass = lagrangian.space, lagrangian.limits.space.mass
        self._work, self._memory = lagrangian.functional.work, memory
        comm, controls, values = self._space.comm, self._space.size, blocks.by_values.shape[0]
        self._entries = np.flatnonzero(blocks.observed >= 0)
        self._places = blocks.observed[self._entries]
        self._sizes = controls, values
        curvature = diagonally_dominant(lagrangian.sign * blocks.curvature, comm)
        if self._space.any(~np.isfinite(curvature.data)):
            curvature = sparse.csr_array(curvature.shape)
        self.has_misfit = self._space.any(curvature.data != 0)

        self._owned: list[Any] = []
        self._by_controls = E = self._own(petsc_matrix(blocks.by_controls, controls, comm))
        G = self._own(petsc_matrix(blocks.by_values, values, comm))
        P = self._own(petsc_matrix(metric, controls, comm))
        unit = on_the_diagonal(sparse.eye_array(values, format="csr"), comm)
        # The unit matrices only make room for diagonals.
        self._curvature, M, unit = (
            self._own(petsc_matrix(rows, values, comm))
            for rows in (curvature, curvature + unit, unit)
        )
        Et, Gt = (self._own(block.copy()).transpose() for block in (E, G))
        layout = [[P, None, Et], [None, M, Gt], [E, G, unit]]
        self._whole = self._own(PETSc.Mat().createNest(layout, comm=comm)).convert("aij")
        self._matrix = self._own(self._whole.duplicate(copy=True))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._diagonal = P.getDiagonal().array.copy()
        self._tangents, self._pc = self._solver(G, "lu"), self._solver(self._matrix, "cholesky")
        self._x, self._b = map(self._own, self._matrix.createVecs())
        (self._u, self._w), self._z = map(self._own, E.createVecs()), self._own(E.createVecLeft())
        self._of_misfit = self._own(self._whole.duplicate(copy=True))
        self._b.array[:] = np.repeat([0, 1, 0], [controls, values, values])
        self._of_misfit.diagonalScale(self._b, self._b)
        self._is_free = self._weights = np.zeros(0)
        self._has_tangents = False

    @PETSc.Log.EventDecorator("BilinearSaddlePoint")
    def factorise(self, shift: Array, compliance: Array, misfit: float) -> None:
        """With M times ``misfit``. D = ``shift`` and 1 / W = ``compliance`` may be infinite."""
        values = self._sizes[1]
        self._is_free, self._weights = np.isfinite(shift), 1 / compliance
        self._whole.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(misfit - 1, self._of_misfit, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._b.array[:] = np.append(self._is_free, np.ones(2 * values))
        self._matrix.diagonalScale(self._b, self._b)
        controls = self._diagonal + self._space.mass * np.where(self._is_free, shift, 0.0)
        states = misfit * self._curvature.getDiagonal(self._z).array_r + self._placed(self._weights)
        self._b.array[:] = np.concatenate([controls, states, np.zeros(values)])
        self._matrix.setDiagonal(self._b)
        self._set_up(*self._pc)

    def solve(self, f: Array, h: Array) -> tuple[Array, Array]:
        """x and y in (P + D + TᵀM T) x + Aᵀy = f and A x − y / W = h."""
        controls, values = self._sizes
        loads = self._space.mass * f * self._is_free, self._placed(self._weights * h)
        self._b.array[:] = np.concatenate([*loads, np.zeros(values)])
        self._pc[0].apply(self._b, self._x)
        x, w = np.split(self._x.array_r.copy(), [controls])
        return x, self._weights * (self._picked(w) - h)

    def solve_many(self, rows: Array) -> tuple[Array, Array]:
        """x and y for each of ``rows`` as f, and h = 0."""
        controls, factor = self._sizes[0], self._pc[0].getFactorMatrix()
        xs, ys = np.empty_like(rows), np.zeros((len(rows), len(self._mass)))
        for first in range(0, len(rows), self.batch):
            part = slice(first, first + self.batch)
            solutions = solve_rows(factor, self._space.mass * self._is_free * rows[part])
            xs[part] = solutions[:, :controls]
            ys[part, self._entries] = solutions[:, controls + self._places]
        return xs, self._weights * ys

    def applied(self, v: Array) -> Array:
        """A v."""
        return self._picked(self._tangent(v))

    def transposed(self, y: Array) -> Array:
        return self._adjoint(self._placed(y))

    def misfit(self, v: Array) -> Array:
        """TᵀM T v."""
        self._w.array[:] = self._tangent(v)
        self._curvature.mult(self._w, self._z)
        return self._adjoint(self._z.array_r)

    def release(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def _tangent(self, v: Array) -> Array:
        """T v."""
        if not self._space.any(v != 0):
            return np.zeros(self._sizes[1])
        self._u.array[:] = -v
        self._by_controls.mult(self._u, self._z)
        self._tangent_solver().apply(self._z, self._w)
        return self._w.array_r.copy()

    def _adjoint(self, w: Array) -> Array:
        self._w.array[:] = -w
        self._tangent_solver().applyTranspose(self._w, self._z)
        self._by_controls.multTranspose(self._z, self._u)
        return self._space.riesz(self._u.array_r)

    def _placed(self, y: Array) -> Array:
        """Sᵀy."""
        weights = (self._mass * y)[self._entries]
        return np.bincount(self._places, weights, self._sizes[1]).astype(float)

    def _picked(self, w: Array) -> Array:
        result = np.zeros(len(self._mass))
        result[self._entries] = w[self._places]
        return result

    def _own(self, petsc_object: Any) -> Any:
        self._owned.append(petsc_object)
        return petsc_object

    def _tangent_solver(self) -> Any:
        if not self._has_tangents:
            self._set_up(*self._tangents)
            self._has_tangents = True
        return self._tangents[0]

    def _solver(self, matrix: Any, kind: str) -> tuple[Any, Any]:
        options = {
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_23": max(int(self._memory), 1),
            "mat_mumps_icntl_14": 200,  # the pivots change with the weights
            "mat_mumps_icntl_12": 2,  # the ordering keeps 2 × 2 pivots together
            "mat_mumps_icntl_6": 5,  # and pairs them by their size
            "mat_mumps_icntl_7": 6,  # minimum degree, since dissection costs three factorisations
            "mat_mumps_icntl_8": 7,  # it scales anew for each
            "mat_mumps_icntl_24": 1,  # rounding may cancel a pivot, where W dwarfs P
            "mat_mumps_cntl_3": -1e-30,
        }
        if kind == "lu" and matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("umfpack"):
            # Its solves take a fifth of the time.
            options = {"pc_type": kind, "pc_factor_mat_solver_type": "umfpack"}
        manager = OptionsManager(options, options_prefix=f"firedrake_bilinear_saddle_{kind}")
        pc = self._own(PETSc.PC().create(matrix.comm))
        pc.setOperators(matrix)
        manager.set_from_options(pc)
        return pc, manager

    def _set_up(self, pc: Any, manager: Any) -> None:
        self._work.factorisations += 1
        try:
            with manager.inserted_options():
                pc.setUp()
        except PETSc.Error as error:
            raise Unfactorisable from error
        if self._space.any(pc.getFailedReason() != 0):
            raise Unfactorisable
