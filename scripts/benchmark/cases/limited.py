"""Problems with constraints."""

from __future__ import annotations

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from scipy import sparse

from firedrake_bilinear.problems.example import example_data

from .taping import Taped

LUMPED = dx(scheme="KMV", degree=1)
LID = 0.3
#: Of the contact problem: its ν, and the height of its shape.
CONTACT = 1e-4, 4.0


class SparseQP(NamedTuple):
    """Minimise ½ zᵀ ``hessian`` z + ``slope``ᵀz + ``constant`` for ``equations`` z = 0."""

    hessian: Any
    slope: Any
    constant: float
    equations: Any
    upper: Any  # of z


def _paper(mesh: Any) -> tuple[Any, Any, Any]:
    source, target = example_data(mesh)
    V = source.function_space()
    u, y, v = fd.Function(V, name="u"), fd.Function(V, name="y"), fd.TestFunction(V)
    F = inner(grad(y), grad(v)) + (y**3 * abs(y) + 2 * y - source + u * y) * v
    fd.solve(F * dx(degree=5) == 0, y, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 1e-13})
    J = fd.assemble((y - target) ** 2 / 2 * dx + 0.05 / 2 * u**2 * LUMPED)
    return ReducedFunctional(J, Control(u)), u, y


def budget(mesh: Any) -> Taped:
    """The paper's example, where the control's integral may not be positive."""
    rf, u, _ = _paper(mesh)
    return Taped(rf, -1.0, 1.0, [(fd.assemble(u * dx), None, 0.0)])


def energy(mesh: Any, level: float = 3.1) -> Taped:
    """An equality on the state's norm, and two inequalities of which one is active."""
    rf, u, y = _paper(mesh)
    state, effort, total = (fd.assemble(density * dx) for density in (y * y, u**2, u))
    return Taped(rf, -1.9, 5.0, [(state, level, level), (effort, None, 1.5), (total, -5.0, 5.0)])


def floor(mesh: Any) -> Taped:
    """The paper's equation, with a lower limit on its state."""
    rf, _, y = _paper(mesh)
    return Taped(rf, -1.9, 50.0, [(y, -1.5, None)])


@stop_annotating()
def _dome(V: Any, height: float) -> Any:
    x = fd.SpatialCoordinate(V.mesh())
    shape = fd.Function(V).interpolate(fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]))
    shape *= height
    return shape


def ceiling(mesh: Any, nu: float = 1e-3, height: float = 1.0) -> Taped:
    """A membrane is pushed towards a shape that lies partly above a lid."""
    V = fd.FunctionSpace(mesh, "P", 1)
    shape = _dome(V, height)
    u, y, v = fd.Function(V, name="u"), fd.Function(V, name="y"), fd.TestFunction(V)
    stiffness = inner(grad(fd.TrialFunction(V)), grad(v)) * dx
    fd.solve(stiffness == u * v * dx, y, fd.DirichletBC(V, 0, "on_boundary"))
    J = fd.assemble((y - shape) ** 2 / 2 * dx + nu / 2 * u**2 * LUMPED)
    return Taped(ReducedFunctional(J, Control(u)), None, 10.0, [(y, None, LID)])


def contact(mesh: Any) -> Taped:
    """The same with a shape far above the lid, so that the membrane rests on two fifths of it."""
    return ceiling(mesh, *CONTACT)._replace(upper=None)


def contact_by_hand(V: Any) -> SparseQP:
    """The same without a tape: the unknowns are the state at the inner nodes, and the control."""
    (nu, height), w, v = CONTACT, fd.TrialFunction(V), fd.TestFunction(V)
    mass, stiffness = sparse_matrix(w * v * dx), sparse_matrix(inner(grad(w), grad(v)) * dx)
    inside = np.setdiff1d(np.arange(V.dim()), fd.DirichletBC(V, 0, "on_boundary").nodes)
    shape = _dome(V, height).dat.data_ro
    return SparseQP(
        sparse.block_diag([mass[inside][:, inside], sparse.diags_array(nu * mass.sum(axis=1))]),
        np.append(-(mass @ shape)[inside], np.zeros(V.dim())),
        shape @ mass @ shape / 2,
        sparse.hstack([stiffness[inside][:, inside], -mass[inside]]),
        np.append(np.full(inside.size, LID), np.full(V.dim(), np.inf)),
    )


def sparse_matrix(form: Any) -> Any:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)
