"""A problem whose control moves the mesh."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake import div, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating

from .taping import Taped

WALLS, OBSTACLE = (1, 2, 3, 4), 5


@stop_annotating()
def _channel_with_a_hole(cells: int) -> Any:
    """The hole is a square of ``cells`` × ``cells``, which is then rounded."""
    whole = fd.RectangleMesh(5 * cells, 3 * cells, 2.5, 1.5, -2.5, -1.5, diagonal="crossed")
    x = fd.SpatialCoordinate(whole)
    is_fluid = fd.conditional(fd.max_value(abs(x[0]), abs(x[1])) > 0.5, 1, 0)
    marker = fd.Function(fd.FunctionSpace(whole, "DG", 0)).interpolate(is_fluid)
    mesh = fd.Submesh(fd.RelabeledMesh(whole, [marker], [1]), 2, 1)
    x = fd.SpatialCoordinate(mesh)
    side = fd.max_value(abs(x[0]), abs(x[1]))
    rounding = fd.max_value(1.5 - side, 0) * (side / fd.sqrt(inner(x, x)) - 1)
    mesh.coordinates.interpolate(x * (1 + rounding))
    return mesh


def obstacle(cells: int, stiffness: float = 0.5) -> Taped:
    """The least drag for a given area and centre. A soft mesh would bring several minima."""
    mesh = _channel_with_a_hole(cells)
    S, x = mesh.coordinates.function_space(), fd.SpatialCoordinate(mesh)
    with stop_annotating():
        area = fd.assemble(1 * dx(mesh))
    shift = fd.Function(S, name="displacement")
    control = Control(shift, riesz_map=fd.RieszMap(S, "H1", bcs=fd.DirichletBC(S, 0, WALLS)))
    F = fd.Identity(2) + grad(shift)
    distortion = fd.assemble(stiffness * (inner(F, F) - 2 - 2 * fd.ln(fd.det(F))) * dx)
    mesh.coordinates.assign(mesh.coordinates + shift)

    W = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    flow, (v, q) = fd.Function(W), fd.TestFunctions(W)
    y, p = fd.split(flow)
    bcs = [fd.DirichletBC(W.sub(0), (1, 0), (1, 3, 4)), fd.DirichletBC(W.sub(0), 0, OBSTACLE)]
    fd.solve((inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx == 0, flow, bcs)
    J = fd.assemble(inner(grad(y), grad(y)) * dx) + distortion
    limits = [(fd.assemble(1 * dx(mesh)), area, area)]
    limits += [(fd.assemble(x[i] * dx), 0.0, 0.0) for i in range(2)]
    return Taped(ReducedFunctional(J, control), limits=limits)
