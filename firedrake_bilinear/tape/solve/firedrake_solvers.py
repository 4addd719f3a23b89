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
#: A pass that refines may face nothing but rounding. It gets this multiple of the most iterations
#: that any pass has needed.
PATIENCE = 5


class LinearSolvers:
    """One for the Jacobian and one for its transpose. Each is set up again when the point moves."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation = linearisation
        self._rhs = fd.Cofunction(linearisation.space.dual())
        self._solution = fd.Function(linearisation.space)
        self._solvers: dict[tuple[bool, bool], Any] = {}
        self._points: dict[tuple[bool, bool], tuple[Array, ...]] = {}
        self._needs_lu, self._most_iterations = False, 0

    def run(
        self,
        point: tuple[Array, ...],
        rhs: Array,
        start: Array,
        transpose: bool,
        is_two_sided: bool,
        work: Work,
    ) -> Array:
        """One pass from ``start``. It raises Firedrake's ``ConvergenceError``."""
        self._linearisation.load(point)
        if (kind := (transpose, is_two_sided)) not in self._solvers:
            self._solvers[kind] = self._build(*kind)
        solver = self._solvers[kind]
        if not same_point(point, self._points.get(kind)):
            self._points[kind] = point
            solver.invalidate_jacobian()
            work.factorisations += is_direct(solver.parameters)
        write(self._rhs, rhs)
        write(self._solution, start)
        ksp = solver.snes.ksp
        allowed = ksp.max_it
        if self._most_iterations and self._linearisation.layout.norm(start):
            ksp.max_it = min(allowed, PATIENCE * self._most_iterations)
        try:
            solver.solve()
        except fd.ConvergenceError:
            del self._points[kind]
            self._solvers.pop(kind).snes.destroy()  # its preconditioner stays failed
            raise
        ksp.max_it, self._most_iterations = allowed, max(self._most_iterations, ksp.its)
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

    def _build(self, transpose: bool, is_two_sided: bool) -> Any:
        linearisation, options = self._linearisation, self._linearisation.options
        form, preconditioner = linearisation.form, linearisation.preconditioner
        parameters, nullspaces = options.parameters, dict(options.nullspaces)
        left, right = nullspaces["transpose_nullspace"], nullspaces["nullspace"]
        if is_two_sided:
            left = right = left if right is None else right
        if transpose:
            form = fd.adjoint(form)
            preconditioner = None if preconditioner is None else fd.adjoint(preconditioner)
            parameters, left, right = options.adjoint_parameters, right, left
        nullspaces.update(nullspace=right, transpose_nullspace=left)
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
