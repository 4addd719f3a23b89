"""Problems with constraints. Each function returns the functional, its bounds and its limits.

A limit is a taped number or Function, with a lower and an upper value.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating

from firedrake_bilinear.problems.example import example_data

LUMPED = dx(scheme="KMV", degree=1)


class Limited(NamedTuple):
    rf: Any
    lower: float | None
    upper: float | None
    limits: list[tuple[Any, float | None, float | None]]


def _paper(mesh: Any) -> tuple[Any, Any, Any]:
    source, target = example_data(mesh)
    V = source.function_space()
    u, y, v = fd.Function(V, name="u"), fd.Function(V, name="y"), fd.TestFunction(V)
    F = inner(grad(y), grad(v)) + (y**3 * abs(y) + 2 * y - source + u * y) * v
    fd.solve(F * dx(degree=5) == 0, y, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 1e-13})
    J = fd.assemble((y - target) ** 2 / 2 * dx + 0.05 / 2 * u**2 * LUMPED)
    return ReducedFunctional(J, Control(u)), u, y


def budget(mesh: Any) -> Limited:
    """The paper's example, where the control's integral may not be positive."""
    rf, u, _ = _paper(mesh)
    return Limited(rf, -1.0, 1.0, [(fd.assemble(u * dx), None, 0.0)])


def energy(mesh: Any, level: float = 3.1) -> Limited:
    """An equality on the state's norm, and two inequalities of which one is active."""
    rf, u, y = _paper(mesh)
    state, effort, total = (fd.assemble(density * dx) for density in (y * y, u**2, u))
    return Limited(rf, -1.9, 5.0, [(state, level, level), (effort, None, 1.5), (total, -5.0, 5.0)])


def floor(mesh: Any) -> Limited:
    """The paper's equation, with a lower limit on its state."""
    rf, _, y = _paper(mesh)
    return Limited(rf, -1.9, 50.0, [(y, -1.5, None)])


def ceiling(mesh: Any, nu: float = 1e-3, height: float = 1.0) -> Limited:
    """A membrane is pushed towards a shape that lies partly above a lid."""
    V, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    with stop_annotating():
        shape = fd.Function(V).interpolate(fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]))
        shape *= height
    u, y, v = fd.Function(V, name="u"), fd.Function(V, name="y"), fd.TestFunction(V)
    stiffness = inner(grad(fd.TrialFunction(V)), grad(v)) * dx
    fd.solve(stiffness == u * v * dx, y, fd.DirichletBC(V, 0, "on_boundary"))
    J = fd.assemble((y - shape) ** 2 / 2 * dx + nu / 2 * u**2 * LUMPED)
    return Limited(ReducedFunctional(J, Control(u)), None, 10.0, [(y, None, 0.3)])


def contact(mesh: Any) -> Limited:
    """The same with a shape far above the lid, so that the membrane rests on two fifths of it."""
    return ceiling(mesh, 1e-4, 4.0)._replace(upper=None)
