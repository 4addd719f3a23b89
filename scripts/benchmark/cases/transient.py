"""Time loops. Each function returns the model, its starting control and its bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.adjoint import annotate_tape, get_working_tape, stop_annotating

#: Exact for a lumped mass.
DIAGONAL = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"}


class Loop(NamedTuple):
    model: Callable[[Any], Any]
    start: Any
    bounds: tuple[float, float]


def _time_steps(count: int) -> Iterable[int]:
    return get_working_tape().timestepper(iter(range(count))) if annotate_tape() else range(count)


@stop_annotating()
def reaction(cells: int, steps: int) -> Loop:
    """Implicit Euler for ẏ − 0.05 Δy + u y + y³ = 0, with one control u for all time."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "P", 1)
    x, v = fd.SpatialCoordinate(V.mesh()), fd.TestFunction(V)
    initial, target = (fd.Function(V).interpolate(f) for f in (1 + fd.cos(fd.pi * x[0]), 1 + x[1]))

    def model(u: Any) -> Any:
        y, before, dt = fd.Function(V), fd.Function(V).assign(initial), fd.Constant(1 / steps)
        F = ((y - before) / dt + u * y + y**3) * v + 0.05 * inner(grad(y), grad(v))
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F * dx, y))
        J = fd.assemble(0.01 / 2 * u**2 * dx)
        for _ in _time_steps(steps):
            solver.solve()
            before.assign(y)
            J += fd.assemble(dt / 2 * (y - target) ** 2 * dx)
        return J

    return Loop(model, fd.Function(V), (-2.0, 2.0))


def wave(cells: int, steps: int) -> Loop:
    return shot(fd.UnitSquareMesh(cells, cells), steps, (0.3, 0.1))


@stop_annotating()
def shot(mesh: Any, steps: int, source: tuple[float, float]) -> Loop:
    """The speed of sound from a pulse heard at 15 points, by leapfrog with a lumped mass."""
    V, x = fd.FunctionSpace(mesh, "KMV", 1), fd.SpatialCoordinate(mesh)
    w, v, lumped = fd.TrialFunction(V), fd.TestFunction(V), dx(scheme="KMV", degree=1)
    emitter, receivers = (
        fd.FunctionSpace(fd.VertexOnlyMesh(mesh, points), "DG", 0)
        for points in ([source], np.linspace((0.11, 0.87), (0.91, 0.87), 15))
    )
    point_load = fd.Cofunction(V.dual()).interpolate(fd.assemble(fd.TestFunction(emitter) * dx))

    def listen(speed: Any) -> Iterator[Any]:
        past, present, future = (fd.Function(V) for _ in range(3))
        load = fd.Cofunction(V.dual())
        acceleration = fd.Constant(steps**2) * (w - 2 * present + past)
        F = (acceleration / speed**2 * v + inner(grad(present), grad(v))) * lumped
        problem = fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F) + load, future)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=DIAGONAL)
        for step in _time_steps(steps):
            phase = (12 * step / steps - 3) ** 2
            load.assign(float((1 - 2 * phase) * np.exp(-phase)) * point_load)
            solver.solve()
            past.assign(present)
            present.assign(future)
            yield fd.assemble(fd.interpolate(future, receivers))

    lens = 1.5 + 0.2 * fd.exp(-40 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    recordings = list(listen(fd.Function(V).interpolate(lens)))

    def model(speed: Any) -> Any:
        J = fd.assemble(1e-4 / 2 * inner(grad(speed), grad(speed)) * dx)
        for step, heard in enumerate(listen(speed)):
            J += fd.assemble((heard - recordings[step]) ** 2 * dx) / steps
        return J

    return Loop(model, fd.Function(V).assign(1.5), (1.5, 2.0))
