"""Layouts under a volume limit. Each function returns the functional and the volume."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake import div, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating


def heat_sink(cells: int, share: float = 0.4) -> tuple[Any, Any]:
    """A good conductor is to carry the heat of a plate to a cold spot on its left edge."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    w, v = fd.TrialFunction(V), fd.TestFunction(V)
    with stop_annotating():
        density = fd.Function(V, name="density").assign(share)
    # The filter gives the layout a smallest width.
    smooth, temperature = fd.Function(V), fd.Function(V, name="temperature")
    fd.solve((0.02**2 * inner(grad(w), grad(v)) + w * v) * dx == density * v * dx, smooth)
    conduction = (0.01 + 0.99 * smooth**3) * inner(grad(w), grad(v)) * dx
    cooling = fd.conditional(abs(x[1] - 0.5) < 0.125, 1e3, 0) * w * v * fd.ds(1)
    fd.solve(conduction + cooling == v * dx, temperature)
    J = fd.assemble(temperature * dx)
    return ReducedFunctional(J, Control(density)), fd.assemble(density * dx)


def cantilever(cells: int, share: float = 0.4) -> tuple[Any, Any]:
    """The stiffest 2 × 1 beam that is clamped on the left, and loaded at the right end's middle."""
    mesh = fd.RectangleMesh(2 * cells, cells, 2.0, 1.0, quadrilateral=True)
    S, V = fd.FunctionSpace(mesh, "Q", 1), fd.VectorFunctionSpace(mesh, "Q", 1)
    with stop_annotating():
        density = fd.Function(fd.FunctionSpace(mesh, "DQ", 0), name="density").assign(share)
    smooth, r, s = fd.Function(S), fd.TrialFunction(S), fd.TestFunction(S)
    fd.solve((0.04**2 * inner(grad(r), grad(s)) + r * s) * dx == density * s * dx, smooth)
    y, w, v = fd.Function(V, name="displacement"), fd.TrialFunction(V), fd.TestFunction(V)
    height, poisson = fd.SpatialCoordinate(mesh)[1], 0.3
    load = fd.as_vector([0, fd.conditional(abs(height - 0.5) < 0.125, -4.0, 0.0)])
    shear = inner(fd.sym(grad(w)), grad(v)) / (1 + poisson)
    stress = shear + poisson / (1 - poisson**2) * div(w) * div(v)
    stiffness = (1e-6 + (1 - 1e-6) * smooth**3) * stress * dx(degree=3)
    fd.solve(stiffness == inner(load, v) * fd.ds(2), y, fd.DirichletBC(V, 0, 1))
    J = fd.assemble(inner(load, y) * fd.ds(2))
    return ReducedFunctional(J, Control(density)), fd.assemble(density * dx)


def pipe_bend(cells: int, share: float = 0.25) -> tuple[Any, Any]:
    """A channel through porous rock is to take a slow flow from the left edge to the bottom."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x = fd.SpatialCoordinate(mesh)
    inlet, outlet = (_parabola(x[1], 0.8, 0.2), 0), (0, -_parabola(x[0], 0.8, 0.2))
    return _channel(mesh, inlet, outlet, 3, share)


def diffuser(cells: int, share: float = 0.5) -> tuple[Any, Any]:
    """The flow enters by the whole left edge, and leaves by a third of the right one."""
    mesh = fd.UnitSquareMesh(cells, cells)
    height = fd.SpatialCoordinate(mesh)[1]
    inlet, outlet = (_parabola(height, 0.5, 1), 0), (3 * _parabola(height, 0.5, 1 / 3), 0)
    return _channel(mesh, inlet, outlet, 2, share)


def _parabola(position: Any, middle: float, width: float) -> Any:
    return fd.max_value(1 - ((position - middle) / (width / 2)) ** 2, 0)


def _channel(mesh: Any, inlet: Any, outlet: Any, last_edge: int, share: float) -> tuple[Any, Any]:
    """The least dissipation, for the velocities on the left edge and on ``last_edge``."""
    W = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    flow = fd.Function(W, name="flow")
    with stop_annotating():
        fluid = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="fluid").assign(share)
    (w, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    drag = 2.5e4 * 0.1 * (1 - fluid) / (0.1 + fluid) + 2.5e-4
    closed = tuple(edge for edge in (2, 3, 4) if edge != last_edge)
    velocities = (fd.as_vector(inlet), 1), (fd.as_vector(outlet), last_edge), (0, closed)
    walls = [fd.DirichletBC(W.sub(0), *given) for given in velocities]
    # The last term fixes the level of the pressure.
    stokes = drag * inner(w, v) + inner(grad(w), grad(v)) - p * div(v) - q * div(w) - 1e-8 * p * q
    fd.solve(stokes * dx(degree=4) == inner(fd.Constant((0, 0)), v) * dx, flow, walls)
    y = fd.split(flow)[0]
    J = fd.assemble((drag * inner(y, y) + inner(grad(y), grad(y))) / 2 * dx(degree=4))
    return ReducedFunctional(J, Control(fluid)), fd.assemble(fluid * dx)
