"""The paper's example and three variants of it, taped as a user would tape them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
)

from firedrake_bilinear.problems.example import example_data
from scripts.benchmark.cases.taping import on_a_new_tape

#: In 3D a factorisation would slow every method tenfold, so the tape itself asks for multigrid.
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.01, "ksp_rtol": 1e-10}


@dataclass(frozen=True)
class Problem:
    rf: Any
    lower: float
    upper: float
    tikhonov: float  # for the residual by which every method is judged
    unknowns: int


def lumped_square(u: Any) -> Any:
    return u**2 * fd.dx(scheme="KMV", degree=1)


def stationary(
    mesh: Any, nu: float = 0.05, bounds: tuple[float, float] = (-1, 1), parameters: Any = None
) -> Problem:
    source, target = example_data(mesh)
    V = source.function_space()
    u, y, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = fd.inner(fd.grad(y), fd.grad(v)) + (y**3 * abs(y) + 2 * y - source + u * y) * v
    fd.solve(F * fd.dx(degree=5) == 0, y, solver_parameters=parameters)
    J = fd.assemble((y - target) ** 2 / 2 * fd.dx + nu / 2 * lumped_square(u))
    return Problem(ReducedFunctional(J, Control(u)), *bounds, nu, V.dim())


def square(cells: int, **options: Any) -> Problem:
    return stationary(fd.UnitSquareMesh(cells, cells), **options)


def cube(cells: int) -> Problem:
    return stationary(fd.UnitCubeMesh(cells, cells, cells), parameters=MULTIGRID)


def transient(cells: int, steps: int = 20, nu: float = 0.05) -> Problem:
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
    return Problem(rf, -1, 1, nu * dt, steps * V.dim())


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "paper": square,
    "small-nu": partial(square, nu=1e-4, bounds=(-1.9, 100)),
    "3d": cube,
    "transient": transient,
}


def record(name: str, cells: int) -> Problem:
    return on_a_new_tape(PROBLEMS[name], cells)
