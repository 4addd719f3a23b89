"""Inverse problems: under a smoothness penalty, under a prior, and under neither."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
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


class Wells(NamedTuple):
    rf: Any
    weight: Any  # a Control
    # Taped numbers:
    misfit: Any
    validation: Any  # the misfit at 25 other wells
    forecast: Any


def wells(cells: int = 32, weight: float = 1.0, noise: float = 0.004) -> Wells:
    """A log-conductivity from 49 noisy wells, under a Matérn prior whose precision is weighted."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)

    def observed(y: Any, count: int, shift: float) -> Any:
        grid = (np.arange(count) + shift) / (count + 0.3)
        P = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [(p, q) for p in grid for q in grid]), "DG", 0)
        p, q = fd.SpatialCoordinate(P.mesh())
        errors = 2**0.5 * noise * fd.sin(1234.5 * p + 6789.1 * q * q + 321.7 * p * q)
        return fd.Function(P).interpolate(fd.assemble(fd.interpolate(y, P)) + errors)

    def mismatch(y: Any, data: Any) -> Any:
        levels = fd.assemble(fd.interpolate(y, data.function_space()))
        return fd.assemble((levels - data) ** 2 / (2 * noise**2) * dx)

    with stop_annotating():
        exact = potential(fd.Function(V).interpolate(truth(x)))
        data, others = observed(exact, 7, 0.63), observed(exact, 5, 0.71)
    m, s, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    w = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=weight)
    fd.solve(fd.TrialFunction(V) * v * dx == (2 * m * v + 0.08 * inner(grad(m), grad(v))) * dx, s)
    y = potential(m)
    misfit = mismatch(y, data)
    rf = ReducedFunctional(misfit + fd.assemble(w / 2 * s * s * dx), Control(m))
    forecast = fd.exp(m) * y * x[0] * dx
    return Wells(rf, Control(w), misfit, mismatch(y, others), fd.assemble(forecast))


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
