"""The paper's example and two variants of it, taped as a user would tape them."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_bilinear.problems.example import example_data

from .taping import Taped

#: In 3D a factorisation would slow every method tenfold, so the tape itself asks for multigrid.
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.01, "ksp_rtol": 1e-10}


def lumped_square(u: Any) -> Any:
    return u**2 * fd.dx(scheme="KMV", degree=1)


def stationary(
    mesh: Any, nu: float = 0.05, bounds: tuple[float, float] = (-1, 1), parameters: Any = None
) -> Taped:
    source, target = example_data(mesh)
    V = source.function_space()
    u, y, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = fd.inner(fd.grad(y), fd.grad(v)) + (y**3 * abs(y) + 2 * y - source + u * y) * v
    fd.solve(F * fd.dx(degree=5) == 0, y, solver_parameters=parameters)
    J = fd.assemble((y - target) ** 2 / 2 * fd.dx + nu / 2 * lumped_square(u))
    return Taped(ReducedFunctional(J, Control(u)), *bounds)


def square(cells: int, **options: Any) -> Taped:
    return stationary(fd.UnitSquareMesh(cells, cells), **options)


def cube(cells: int) -> Taped:
    return stationary(fd.UnitCubeMesh(cells, cells, cells), parameters=MULTIGRID)


def transient(cells: int, steps: int = 20, nu: float = 0.05) -> Taped:
    """The example with a time derivative: implicit Euler on (0, 1), and a control a step."""
    source, target = example_data(fd.UnitSquareMesh(cells, cells))
    V, dt = source.function_space(), 1 / steps
    u, y, old, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    reaction = (y - old) / dt + y**3 * abs(y) + 2 * y - source + u * y
    F = (fd.inner(fd.grad(y), fd.grad(v)) + reaction * v) * fd.dx(degree=5)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, y))
    controls, J = [fd.Function(V) for _ in range(steps)], 0
    for control in controls:
        u.assign(control)
        solver.solve()
        old.assign(y)
        J += fd.assemble(dt * ((y - target) ** 2 / 2 * fd.dx + nu / 2 * lumped_square(u)))
    rf = ReducedFunctional(J, [Control(control) for control in controls])
    return Taped(rf, -1, 1)
