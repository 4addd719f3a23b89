"""A Jacobian solved by Firedrake with the user's options: field splits, nullspaces, no matrix."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array, read, write
from firedrake_bilinear.tape.history.options import KSP_RTOL, number_in

from .linearisation import Linearisation
from .solver_options import is_direct, linear_part
from .workspace import Workspace, same_point

#: The user's solver runs as configured, again on its own residual if that is not accurate enough.
MAX_REFINEMENTS = 12
#: What rounding leaves of a right-hand side of unit size.
ROUNDING = 1e-15
#: Its memory cannot be seen from here. This is the size of a 2D factorisation and its transpose's.
BYTES_PER_UNKNOWN = 6000


class DelegatedJacobian:
    """See :class:`~.workspace.Jacobian`."""

    def __init__(self, linearisation: Linearisation, workspace: Workspace) -> None:
        self._linearisation, self._workspace = linearisation, workspace
        self._rhs = fd.Cofunction(linearisation.space.dual())
        self._solution = fd.Function(linearisation.space)
        self._solvers: dict[bool, Any] = {}
        self._contraction: dict[bool, float] = {}  # of one pass, measured at this point
        self._is_symmetric: bool | None = None
        self.point: tuple[Array, ...] | None = None
        self._diagonal: Array | None = None  # of an operator that is no more
        self._may_be_diagonal = True
        self._needs_lu = False
        self._set_up: set[Any] = set()  # the solvers that have run at this point

    @property
    def memory(self) -> float:
        space = self._linearisation.space
        unknowns = space.dim() / space.comm.size
        return BYTES_PER_UNKNOWN * unknowns + 2**20 if self._diagonal is None else 24 * unknowns

    def move_to(self, point: tuple[Array, ...]) -> None:
        if same_point(point, self.point):
            return
        self.point, self._contraction, self._is_symmetric = point, {}, None
        self._set_up = set()
        for solver in self._solvers.values():
            solver.invalidate_jacobian()
        if self._may_be_diagonal:
            self._linearisation.load(point)
            self._diagonal = self._linearisation.diagonal(self._linearisation.apply)
            self._may_be_diagonal = self._diagonal is not None

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array:
        assert self.point is not None
        if self._diagonal is not None:
            return rhs / self._diagonal
        self._linearisation.load(self.point)
        norm = self._linearisation.layout.norm
        scale = norm(rhs)
        if scale == 0:
            return np.zeros_like(rhs)
        transpose = transpose and self._needs_own_solver()
        solver = self._solver(transpose)
        x = np.zeros_like(rhs) if guess is None else guess / scale
        write(self._rhs, rhs / scale)
        write(self._solution, x)
        previous = None
        for _ in range(MAX_REFINEMENTS):
            try:
                self._run(solver)
            except fd.ConvergenceError:
                # A Krylov method may break down on a residual that is all rounding.
                self._solvers.pop(transpose).snes.destroy()  # its preconditioner stays failed
                if previous is not None:
                    self._contraction[transpose] = 0.0
                    break
                if guess is None and not self._turn_to_lu():
                    raise
                return self.solve(rhs, rtol, transpose)
            improved = read(self._solution)
            change = norm(improved - x)
            if previous:
                self._contraction[transpose] = change / previous
                if change > 0.9 * previous:
                    break
            x, previous = improved, change
            if self._contraction.get(transpose, 1.0) * change <= rtol * norm(x):
                break
        return scale * x

    def solve_once(self, rhs: Array, transpose: bool = False) -> Array:
        """One pass of the user's solver from zero, whatever residual that leaves."""
        assert self.point is not None
        self._linearisation.load(self.point)
        write(self._rhs, rhs)
        self._solution.zero()
        self._run(self._solver(transpose))
        return read(self._solution)

    def forget(self) -> None:
        self.point, self._may_be_diagonal = None, True
        self.destroy()

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.snes.destroy()
        self._solvers, self._set_up = {}, set()

    def _run(self, solver: Any) -> None:
        if solver not in self._set_up:
            self._set_up.add(solver)
            self._workspace.work.factorisations += is_direct(solver.parameters)
        solver.solve()

    def _turn_to_lu(self) -> bool:
        """The user's preconditioner may be useless without the form that it was meant for."""
        if self._needs_lu or not self._linearisation.options.may_lack_preconditioner:
            return False
        self._needs_lu = True
        self.destroy()
        return True

    def _needs_own_solver(self) -> bool:
        """Whether the transpose differs from the operator, in itself or in its options."""
        linearisation = self._linearisation
        if self._is_symmetric is None:
            self._is_symmetric = linearisation.is_symmetric(linearisation.apply)
        options = linearisation.options
        left, right = options.nullspaces["transpose_nullspace"], options.nullspaces["nullspace"]
        is_alike = left is right and options.parameters == options.adjoint_parameters
        return not (self._is_symmetric and is_alike)

    def _solver(self, transpose: bool) -> Any:
        if transpose in self._solvers:
            return self._solvers[transpose]
        linearisation, options = self._linearisation, self._linearisation.options
        form, preconditioner = linearisation.form, linearisation.preconditioner
        parameters, nullspaces = options.parameters, dict(options.nullspaces)
        if transpose:
            form = fd.adjoint(form)
            preconditioner = None if preconditioner is None else fd.adjoint(preconditioner)
            parameters = options.adjoint_parameters
            left, right = nullspaces["transpose_nullspace"], nullspaces["nullspace"]
            if self._is_symmetric:
                left, right = (right if left is None else left), (left if right is None else right)
            nullspaces.update(nullspace=left, transpose_nullspace=right)
        problem = fd.LinearVariationalProblem(
            form,
            self._rhs,
            self._solution,
            bcs=linearisation.homogeneous_bcs,
            aP=preconditioner,
            form_compiler_parameters=options.compiler,
            constant_jacobian=True,
        )
        self._solvers[transpose] = fd.LinearVariationalSolver(
            problem,
            solver_parameters=None if self._needs_lu else _for_refinement(linear_part(parameters)),
            appctx={**options.appctx, "state": linearisation.state},
            **nullspaces,
        )
        return self._solvers[transpose]


def _for_refinement(parameters: dict[str, Any]) -> dict[str, Any]:
    """``ksp_atol`` would swallow small corrections. For a unit right-hand side it is relative."""
    if (atol := number_in(parameters, "ksp_atol", 0.0)) <= ROUNDING:
        return parameters
    rtol = max(number_in(parameters, "ksp_rtol", KSP_RTOL), min(atol, 0.01))
    return {**parameters, "ksp_rtol": rtol, "ksp_atol": ROUNDING}
