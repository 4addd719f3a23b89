"""A Jacobian as one matrix, whose factorisation or multigrid hierarchy outlives its entries."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.matrices import set_up_preconditioner

from .failures import is_breakdown
from .linearisation import Linearisation
from .solver_options import default_preconditioners, is_direct
from .workspace import Workspace, same_point

#: What a new factorisation costs, in solves with it. An old one serves as a preconditioner
#: until it has wasted that many, which is never more than twice as dear as the best timing.
#: On a large mesh that grows as the root of the unknowns.
FACTORISATION_COST, COST_PER_ROOT = 20, 0.055
#: Iterations of one multigrid solve before the hierarchy is rebuilt, and before it is given up.
MULTIGRID_PATIENCE = (60, 300)
#: The relative residual that rounding can explain.
BACKWARD_ERROR = 1e-12
#: Beyond this condition number a matrix may be singular but for rounding.
SINGULAR = 1e10


class AssembledJacobian:
    """See :class:`~.workspace.Jacobian`. Every choice rests on counts, so all ranks agree.

    One that ``stands_in`` for the user's solver is factorised, and fails if it is singular.
    """

    def __init__(
        self, linearisation: Linearisation, workspace: Workspace, stands_in: bool = False
    ) -> None:
        self._linearisation, self._workspace, self._stands_in = linearisation, workspace, stands_in
        self._tensor = linearisation.assembler.allocate()
        self._matrix = self._tensor.petscmat
        if (near_nullspace := linearisation.options.nullspaces["near_nullspace"]) is not None:
            near_nullspace._apply(self._tensor, near=True)
        self._x, self._b = self._matrix.createVecs()
        self._ksp: Any = None
        self._preconditioner: dict[str, Any] = {}
        self._failed: list[dict[str, Any]] = []
        self._looks_definite = False
        self._is_current = False  # whether the preconditioner was built from these entries
        self._is_exact: bool | None = None  # whether the factorisation solves by itself
        self._cost = max(FACTORISATION_COST, int(COST_PER_ROOT * self._x.size**0.5))
        self._wasted = 0
        self._diagonal: Array | None = None  # of a matrix that is no more
        self._may_be_diagonal = True
        self.point: tuple[Array, ...] | None = None
        self.memory = 0.0

    def move_to(self, point: tuple[Array, ...]) -> None:
        if same_point(point, self.point):
            return
        self.point = None
        with PETSc.Log.Event("BilinearJacobian"):
            self._linearisation.load(point)
            self._linearisation.assembler.assemble(tensor=self._tensor)
            was_definite, self._looks_definite = self._looks_definite, self._test_definite()
            if self._may_be_diagonal:
                self._diagonal = self._linearisation.diagonal(self._apply)
                self._may_be_diagonal = self._diagonal is not None
        if self._diagonal is not None:
            self.memory = self.memory or self._measure()
        if self._looks_definite:  # spares multigrid a transpose on every level
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if was_definite != self._looks_definite:
            self._drop_solver()
        self.point, self._is_current = point, False
        if len(self._failed) > 1:  # one failure may be the operator's nature, but not two
            self._failed = []

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array:
        if self._diagonal is not None:
            return rhs / self._diagonal
        worn_out = self._wasted >= self._cost or self._workspace.accuracy.exact_newton
        if self._ksp is None or (worn_out and not self._is_current):
            self._set_up()
        transpose = transpose and not self._looks_definite
        while (x := self._attempt(rhs, rtol, transpose, guess)) is None:
            if not self._is_current:
                self._drop_failed_hierarchy()
                self._set_up()
            elif guess is None:
                self._failed.append(self._preconditioner)
                self._set_up()
            guess = None  # it may be left from a wild trial point
        return x

    def _drop_failed_hierarchy(self) -> None:
        """Set up again, multigrid would keep the aggregates that it took from another matrix."""
        if not is_direct(self._preconditioner):
            self._drop_solver()

    def forget(self) -> None:
        self.point, self._failed = None, []
        self._drop_solver()

    def destroy(self) -> None:
        self._drop_solver()
        for petsc_object in (self._x, self._b, self._matrix):
            petsc_object.destroy()

    def _attempt(
        self, rhs: Array, rtol: float, transpose: bool, guess: Array | None
    ) -> Array | None:
        """The solution, if its true residual bears the solver out."""
        ksp, direct = self._ksp, is_direct(self._preconditioner)
        with PETSc.Log.Event("BilinearLinSolve"):
            self._b.array[:] = rhs
            if direct and self._is_current and self._is_exact is not False:
                (ksp.pc.applyTranspose if transpose else ksp.pc.apply)(self._b, self._x)
                is_finite, x = np.isfinite(self._x.norm()), self._x.array_r.copy()
                if self._is_exact is None and is_finite and self._b.norm() > 0:
                    self._is_exact = self._solves(x, rhs, 0.0, transpose)
                if self._is_exact is not False:
                    return x if is_finite else None
                self._b.array[:] = rhs  # it is only a preconditioner, perhaps on purpose
            self._x.array[:] = 0 if guess is None else guess
            ksp.setInitialGuessNonzero(guess is not None)
            is_stale = not self._is_current
            patience = self._cost if direct and is_stale else MULTIGRID_PATIENCE[not is_stale]
            ksp.setTolerances(rtol=rtol, atol=0, divtol=1e300, max_it=patience)
            try:
                (ksp.solveTranspose if transpose else ksp.solve)(self._b, self._x)
            except PETSc.Error as error:
                if not is_breakdown(error):
                    raise
                return None
            if direct:
                self._wasted += max(ksp.getIterationNumber() - 1, 0)
            x = self._x.array_r.copy()
            return (
                x
                if ksp.getConvergedReason() > 0 and self._solves(x, rhs, rtol, transpose)
                else None
            )

    def _solves(self, x: Array, rhs: Array, rtol: float, transpose: bool) -> bool:
        norm = self._linearisation.layout.norm
        residual, allowed = norm(self._apply(x, transpose) - rhs), max(10 * rtol, BACKWARD_ERROR)
        if residual <= allowed * norm(rhs):
            return True
        # Random signs undo the cancellation in A x, and show how large its rounding can be.
        return residual <= BACKWARD_ERROR * norm(
            self._apply(x * self._linearisation.probe, transpose)
        )

    def _set_up(self) -> None:
        options, space = self._linearisation.options, self._linearisation.space
        choose = default_preconditioners if self._stands_in else options.preconditioners
        for candidate in choose(space, self._looks_definite):
            if candidate in self._failed:
                continue
            if self._factorise(candidate) and not (self._stands_in and self._is_singular()):
                self._is_current, self._is_exact, self._wasted = True, None, 0
                self.memory = self.memory or self._measure()
                return
            self._failed.append(candidate)
        raise EvaluationError("a linear solve failed: the Jacobian is singular or not finite")

    def _is_singular(self) -> bool:
        probe, norm = self._linearisation.probe, self._linearisation.layout.norm
        self._b.array[:] = probe
        self._ksp.pc.apply(self._b, self._x)
        return not norm(self._apply(self._x.array_r * probe, False)) <= SINGULAR * norm(probe)

    def _factorise(self, options: dict[str, Any]) -> bool:
        if self._ksp is None or options != self._preconditioner:
            self._create_solver(options)
        pc = self._ksp.pc
        self._workspace.work.factorisations += is_direct(options)
        try:
            with PETSc.Log.Event("BilinearFactorise"), self._manager.inserted_options():
                pc.setReusePreconditioner(False)
                is_sound = set_up_preconditioner(pc, options)
                pc.setReusePreconditioner(True)
        except PETSc.Error as error:
            if not is_breakdown(error):
                raise
            return False
        return is_sound

    def _create_solver(self, options: dict[str, Any]) -> None:
        self._drop_solver()
        krylov = "cg" if self._looks_definite and not is_direct(options) else "fgmres"
        self._manager = OptionsManager(
            {**options, "ksp_type": krylov, "ksp_norm_type": "unpreconditioned"},
            default_prefix="firedrake_bilinear",
        )
        self._ksp, self._preconditioner = PETSc.KSP().create(self._matrix.comm), options
        self._ksp.setOperators(self._matrix)
        self._manager.set_from_options(self._ksp)

    def _drop_solver(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _test_definite(self) -> bool:
        """Symmetric with a positive diagonal. The factorisation settles the rest."""
        self._matrix.getDiagonal(self._b)
        return self._linearisation.is_symmetric(self._apply, self._b.array_r.copy())

    def _apply(self, x: Array, transpose: bool) -> Array:
        self._x.array[:] = x
        (self._matrix.multTranspose if transpose else self._matrix.mult)(self._x, self._b)
        return self._b.array_r.copy()

    def _measure(self) -> float:
        local = PETSc.Mat.InfoType.LOCAL
        entries = self._matrix.getInfo(local)["nz_used"]
        if self._ksp is not None and is_direct(self._preconditioner):
            factor = self._ksp.pc.getFactorMatrix().getInfo(local)["nz_used"]
            factor /= self._matrix.comm.size  # the packages report the whole factor
        else:
            factor = 2 * entries
        vectors = 2 * FACTORISATION_COST * self._x.local_size
        size = 12 * entries + 16 * factor + 8 * vectors + 2**18
        return float(self._linearisation.layout.comm.allreduce(size, MPI.MAX))
