"""Changes of variables that give a Euclidean optimiser the geometry of its problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from .cases.limited import sparse_matrix


class Scaling(NamedTuple):
    """A peer minimises J(u₀ + ``step`` x) / ``unit``.

    The regulariser's Hessian is then the identity, and the entries of x have the size of u's.
    """

    step: Any  # a matrix or an operator; diagonal if there are bounds
    unit: float


def by_mass(curvature: float) -> Callable[[list[Any]], Scaling]:
    """With ν as the ``curvature``, a gradient step is the projection formula."""

    def scaling(controls: list[Any]) -> Scaling:
        mass = np.tile(_nodal_mass(controls[0].function_space()), len(controls))
        return Scaling(sparse.diags_array(np.sqrt(mass.mean() / mass)), curvature * mass.mean())

    return scaling


def by_stiffness(
    stiffness: float, mass: float, fixed: Sequence[int] = ()
) -> Callable[[list[Any]], Scaling]:
    """By the Cholesky factor of a weighted H¹ product. The ``fixed`` boundaries do not move."""

    def scaling(controls: list[Any]) -> Scaling:
        V = controls[0].function_space()
        w, v, is_held = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
        for boundary in fixed:
            fd.DirichletBC(V, 1, boundary).apply(is_held)
        free = np.flatnonzero(is_held.dat.data_ro == 0)
        product = sparse_matrix((stiffness * inner(grad(w), grad(v)) + mass * inner(w, v)) * dx)
        factors = _without_pivoting(product[free][:, free], "MMD_AT_PLUS_A")
        root = _without_pivoting(factors.L * np.sqrt(factors.U.diagonal()), "NATURAL")
        places = np.empty_like(free)
        places[factors.perm_c] = free
        unit = product.sum() / len(free)
        step = LinearOperator(
            (V.dim(), len(free)),
            lambda x: np.bincount(places, root.solve(x, "T"), V.dim()),
            lambda g: root.solve(g[places]),
            dtype=float,
        )
        return Scaling(unit**0.5 * step, unit)

    return scaling


def _nodal_mass(V: Any) -> Any:
    return fd.assemble(fd.TestFunction(V) * dx).dat.data_ro


def _without_pivoting(matrix: Any, ordering: str) -> Any:
    return splu(sparse.csc_array(matrix), ordering, 0.0, options={"SymmetricMode": True})
