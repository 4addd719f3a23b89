"""IPOPT: on a tape with L-BFGS, or with the state as an unknown and sparse matrices."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from firedrake_bilinear.arrays import Array
from scripts.benchmark.cases.limited import SparseQP
from scripts.benchmark.programme import Programme
from scripts.benchmark.referee import Referee

_ALWAYS = {"sb": "yes", "print_level": 0, "tol": 1e-14, "acceptable_iter": 0, "max_iter": 10**6}
REDUCED = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 30,
    "nlp_scaling_method": "none",
}
SPARSE = {
    "mehrotra_algorithm": "yes",
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "nlp_scaling_method": "none",
}


def solve(programme: Programme) -> None:
    functions = SimpleNamespace(
        objective=programme.objective,
        gradient=programme.gradient,
        constraints=programme.constraints,
        jacobian=lambda x: programme.jacobian(x).ravel(),
    )
    count = len(programme.constraints(programme.start))
    lowest = np.full(count, 0.0 if programme.has_equalities else -np.inf)
    _run(functions, programme.start, programme.lower, programme.upper, lowest, REDUCED)


def solve_sparse(qp: SparseQP, referee: Referee) -> None:
    """J is divided by the mean nodal mass, and the equations are of order one already."""
    unit, equations, triangle = 1 / len(qp.slope), qp.equations.tocoo(), sparse.tril(qp.hessian)

    def objective(z: Array) -> float:
        value = z @ (qp.hessian @ z / 2 + qp.slope) + qp.constant
        referee.before_a_sweep()
        referee.note(value, max((z - qp.upper).max(), abs(equations @ z).max() / unit))
        return value / unit

    functions = SimpleNamespace(
        objective=objective,
        gradient=lambda z: (qp.hessian @ z + qp.slope) / unit,
        constraints=lambda z: equations @ z,
        jacobian=lambda z: equations.data,
        jacobianstructure=lambda: equations.coords,
        hessian=lambda z, multipliers, factor: factor / unit * triangle.data,
        hessianstructure=lambda: triangle.coords,
    )
    start, zeros = np.zeros(len(qp.slope)), np.zeros(equations.shape[0])
    _run(functions, start, start - np.inf, qp.upper, zeros, SPARSE)


def _run(
    functions: Any, start: Array, lower: Array, upper: Array, lowest: Array, options: dict[str, Any]
) -> None:
    """The constraints lie between ``lowest`` and zero."""
    import cyipopt

    highest = np.zeros_like(lowest)
    problem = cyipopt.Problem(len(start), len(lowest), functions, lower, upper, lowest, highest)
    for name, value in {**_ALWAYS, **options}.items():
        problem.add_option(name, value)
    problem.solve(start)
