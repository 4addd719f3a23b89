"""Two inverse problems: a conductivity under a smoothness penalty, and a start under none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating


def ripple(x: Any) -> Any:
    """It stands in for noise, and is the same on every mesh."""
    return fd.sin(37 * x[0] + 11 * x[1] ** 2) * fd.cos(29 * x[1] - 7 * x[0])


def bump(x: Any, centre: tuple[float, float], sharpness: float) -> Any:
    return fd.exp(-sharpness * ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2))


def truth(x: Any) -> Any:
    return 1.5 * bump(x, (0.35, 0.6), 20) - bump(x, (0.7, 0.3), 30)


def potential(m: Any) -> Any:
    """y from −div(eᵐ ∇y) = 10."""
    V = m.function_space()
    y, w, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    stiffness = fd.exp(m) * inner(grad(w), grad(v)) * dx(degree=4)
    fd.solve(stiffness == 10 * v * dx, y, fd.DirichletBC(V, 0, "on_boundary"))
    return y


def smoothness(m: Any) -> Any:
    return 1e-5 / 2 * inner(grad(m), grad(m)) * dx


def conductivity(cells: int, penalty: Callable[[Any], Any] = smoothness) -> Any:
    mesh = fd.UnitSquareMesh(cells, cells)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    with stop_annotating():
        exact = potential(fd.Function(V).interpolate(truth(x)))
        data, m = fd.Function(V).interpolate(exact + 0.005 * ripple(x)), fd.Function(V)
    J = fd.assemble((potential(m) - data) ** 2 / 2 * dx + penalty(m))
    return ReducedFunctional(J, Control(m))


def plume(cells: int) -> Any:
    """The start of a plume that has been stirred and has diffused, from exact data."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    w, v = fd.TrialFunction(V), fd.TestFunction(V)
    stirring = (0.5 - x[1]) * w.dx(0) + (x[0] - 0.5) * w.dx(1)
    step = ((10 * w + stirring) * v + 0.02 * inner(grad(w), grad(v))) * dx

    def end(start: Any) -> Any:
        old, y = fd.Function(V).assign(start), fd.Function(V)
        for _ in range(10):
            fd.solve(step == 10 * old * v * dx, y)
            old.assign(y)
        return y

    with stop_annotating():
        data = end(fd.Function(V).interpolate(bump(x, (0.7, 0.45), 100)))
        m = fd.Function(V).assign(data)
    return ReducedFunctional(fd.assemble((end(m) - data) ** 2 * dx), Control(m))
