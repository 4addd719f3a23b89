"""Firedrake's own solvers for an equation, with the user's options. They are slow to build."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd

from firedrake_bilinear.arrays import Array, read, write
from firedrake_bilinear.tape.history.options import KSP_RTOL, number_in

from .linearisation import Linearisation
from .solver_options import is_direct, linear_part
from .workspace import Work, same_point

#: What rounding leaves of a right-hand side of unit size.
ROUNDING = 1e-15


class LinearSolvers:
    """One for the Jacobian and one for its transpose. Each is set up again when the point moves."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation = linearisation
        self._rhs = fd.Cofunction(linearisation.space.dual())
        self._solution = fd.Function(linearisation.space)
        self._solvers: dict[bool, Any] = {}
        self._points: dict[bool, tuple[Array, ...]] = {}
        self._needs_lu = False

    def run(
        self,
        point: tuple[Array, ...],
        rhs: Array,
        start: Array,
        transpose: bool,
        is_symmetric: bool,
        work: Work,
    ) -> Array:
        """One pass from ``start``. It raises Firedrake's ``ConvergenceError``."""
        self._linearisation.load(point)
        if transpose not in self._solvers:
            self._solvers[transpose] = self._build(transpose, is_symmetric)
        solver = self._solvers[transpose]
        if not same_point(point, self._points.get(transpose)):
            self._points[transpose] = point
            solver.invalidate_jacobian()
            work.factorisations += is_direct(solver.parameters)
        write(self._rhs, rhs)
        write(self._solution, start)
        try:
            solver.solve()
        except fd.ConvergenceError:
            del self._points[transpose]
            self._solvers.pop(transpose).snes.destroy()  # its preconditioner stays failed
            raise
        return read(self._solution)

    def turn_to_lu(self) -> bool:
        """The user's preconditioner may be useless without the form that it was meant for."""
        if self._needs_lu or not self._linearisation.options.may_lack_preconditioner:
            return False
        self._needs_lu = True
        self.destroy()
        return True

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.snes.destroy()
        self._solvers, self._points = {}, {}

    def _build(self, transpose: bool, is_symmetric: bool) -> Any:
        linearisation, options = self._linearisation, self._linearisation.options
        form, preconditioner = linearisation.form, linearisation.preconditioner
        parameters, nullspaces = options.parameters, dict(options.nullspaces)
        if transpose:
            form = fd.adjoint(form)
            preconditioner = None if preconditioner is None else fd.adjoint(preconditioner)
            parameters = options.adjoint_parameters
            left, right = nullspaces["transpose_nullspace"], nullspaces["nullspace"]
            if is_symmetric:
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
        return fd.LinearVariationalSolver(
            problem,
            solver_parameters=None if self._needs_lu else _for_refinement(linear_part(parameters)),
            appctx={**options.appctx, "state": linearisation.state},
            **nullspaces,
        )


class NonlinearSolver:
    """``build`` makes it from the unknown, a Function with the Dirichlet values, and the load."""

    def __init__(self, space: Any, build: Callable[[Any, Any, Any], Any]) -> None:
        self._state, self._boundary_values = fd.Function(space), fd.Function(space)
        self._load, self._build = fd.Cofunction(space.dual()), build
        self._solver: Any = None

    def solve(self, guess: Array, load: Array | None, work: Work) -> Array:
        fields = write(self._state, guess), write(self._boundary_values, guess)
        dual = None if load is None else write(self._load, load)
        solver = self._solver or self._build(*fields, dual)
        self._solver = None  # a preconditioner that fails stays failed
        try:
            solver.solve()
            self._solver = solver
        finally:
            work.newton_steps += (steps := solver.snes.getIterationNumber())
            work.factorisations += steps * is_direct(solver.parameters)
            if not self._solver:
                solver.snes.destroy()
        return read(self._state)

    def destroy(self) -> None:
        if self._solver:
            self._solver.snes.destroy()
        self._solver = None


def _for_refinement(parameters: dict[str, Any]) -> dict[str, Any]:
    """``ksp_atol`` would swallow small corrections. For a unit right-hand side it is relative."""
    if (atol := number_in(parameters, "ksp_atol", 0.0)) <= ROUNDING:
        return parameters
    rtol = max(number_in(parameters, "ksp_rtol", KSP_RTOL), min(atol, 0.01))
    return {**parameters, "ksp_rtol": rtol, "ksp_atol": ROUNDING}
