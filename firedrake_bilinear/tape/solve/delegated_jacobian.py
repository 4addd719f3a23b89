"""A Jacobian solved by Firedrake with the user's options: field splits, nullspaces, no matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_bilinear.controls.space import Array
from firedrake_bilinear.tape.forms.assembly import Assembly
from firedrake_bilinear.tape.replay.variables import read, write

from .solver_options import linear_part
from .workspace import Workspace, same_point

if TYPE_CHECKING:
    from .equation import Equation

#: The user's solver runs as configured, again on its own residual if that is not accurate enough.
MAX_PASSES = 12
#: Its memory cannot be seen from here. This is the size of a 2D factorisation and its transpose's.
BYTES_PER_UNKNOWN = 6000


class DelegatedJacobian:
    """See :class:`~.workspace.Jacobian`."""

    def __init__(self, equation: Equation, workspace: Workspace) -> None:
        self._equation, self._workspace = equation, workspace
        self._rhs = fd.Cofunction(equation.space.dual())
        self._solution = fd.Function(equation.space)
        forms = (equation.jacobian_form, fd.adjoint(equation.jacobian_form))
        compiler = equation.options.compiler
        self._products = [Assembly(fd.action(form, self._solution), compiler) for form in forms]
        self._solvers: dict[bool, Any] = {}
        self._contraction: dict[bool, float] = {}  # of one pass, measured at this point
        self._is_symmetric: bool | None = None
        self.point: tuple[Array, ...] | None = None
        self.memory = BYTES_PER_UNKNOWN * equation.space.dim() / equation.layout.comm.size + 2**20

    def move_to(self, point: tuple[Array, ...]) -> None:
        if not same_point(point, self.point):
            self.point, self._contraction, self._is_symmetric = point, {}, None
            for solver in self._solvers.values():
                solver.invalidate_jacobian()

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array:
        assert self.point is not None
        self._equation.load_jacobian(self.point)
        norm = self._equation.layout.norm
        # A right-hand side of unit size keeps ksp_atol from swallowing small corrections.
        scale = norm(rhs)
        if scale == 0:
            return np.zeros_like(rhs)
        transpose = transpose and self._needs_own_solver()
        solver = self._solver(transpose)
        x = np.zeros_like(rhs) if guess is None else guess / scale
        write(self._rhs, rhs / scale)
        write(self._solution, x)
        previous = None
        for _ in range(MAX_PASSES):
            try:
                solver.solve()
            except fd.ConvergenceError:
                # A Krylov method may break down on a residual that is all rounding.
                self._solvers.pop(transpose).snes.destroy()  # its preconditioner stays failed
                if previous is not None:
                    self._contraction[transpose] = 0.0
                    break
                if guess is None:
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

    def forget(self) -> None:
        self.point = None
        self.destroy()

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.snes.destroy()
        self._solvers = {}

    def _needs_own_solver(self) -> bool:
        """Whether the transpose differs from the operator, in itself or in its options."""
        equation = self._equation
        if self._is_symmetric is None:
            write(self._solution, equation.probe)
            product, transposed = (kernel() for kernel in self._products)
            locally = np.all(np.abs(product - transposed) <= 1e-10 * np.abs(product))
            self._is_symmetric = equation.layout.comm.allreduce(bool(locally), MPI.LAND)
        options = equation.options
        left, right = options.nullspaces["transpose_nullspace"], options.nullspaces["nullspace"]
        is_alike = left is right and options.parameters == options.adjoint_parameters
        return not (self._is_symmetric and is_alike)

    def _solver(self, transpose: bool) -> Any:
        if transpose in self._solvers:
            return self._solvers[transpose]
        equation, options = self._equation, self._equation.options
        form, preconditioner = equation.jacobian_form, equation.preconditioner_form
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
            bcs=equation.homogeneous_bcs,
            aP=preconditioner,
            form_compiler_parameters=options.compiler,
            constant_jacobian=True,
        )
        self._solvers[transpose] = fd.LinearVariationalSolver(
            problem,
            solver_parameters=linear_part(parameters),
            appctx={**options.appctx, "state": equation.jacobian_state},
            **nullspaces,
        )
        return self._solvers[transpose]
