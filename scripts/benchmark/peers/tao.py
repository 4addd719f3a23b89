"""PETSc's TAO."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from firedrake_bilinear.arrays import Array
from scripts.benchmark.programme import Programme

_NEVER_CONTENT = {"tao_gatol": 0, "tao_grtol": 0, "tao_gttol": 0, "tao_max_it": 10**6}
QUASI_NEWTON = {
    "tao_type": "bqnls",
    "tao_bqnls_mat_lmvm_hist_size": 30,
    "tao_bqnls_mat_lmvm_scale_type": "scalar",
    "tao_bnk_as_tol": 1e-12,
}
NEWTON = {
    "tao_type": "bnls",
    "tao_bnk_ksp_rtol": 1e-1,
    "tao_bnk_init_type": "constant",
    "tao_bnk_as_tol": 1e-12,
    "tao_trust0": 1e6,
}
AUGMENTED_LAGRANGIAN = {
    "tao_type": "almm",
    "tao_catol": 0,
    "tao_almm_subsolver_tao_type": "bqnls",
}


def solve(programme: Programme, options: dict[str, Any]) -> None:
    x, point = _vector(programme.start), programme.start.copy()
    tao = PETSc.TAO().create(PETSc.COMM_SELF)

    def evaluate(_: Any, x: Any, gradient: Any) -> float:
        gradient.array_w[:] = programme.gradient(x.array_r)
        return programme.objective(x.array_r)

    def linearise(_: Any, x: Any, *matrices: Any) -> None:
        point[:] = x.array_r

    def multiply(_: Any, v: Any, result: Any) -> None:
        result.array_w[:] = programme.hessian(point, v.array_r)

    hessian = PETSc.Mat().createPython(x.size, SimpleNamespace(mult=multiply), tao.comm)
    tao.setSolution(x)
    tao.setObjective(lambda _, x: programme.objective(x.array_r))
    tao.setObjectiveGradient(evaluate, x.duplicate())
    tao.setHessian(linearise, hessian.setUp())
    if np.isfinite(programme.lower).any():
        tao.setVariableBounds(_vector(programme.lower), _vector(programme.upper))
    if len(programme.constraints(point)):
        _constrain(tao, programme)
    manager = OptionsManager({**_NEVER_CONTENT, **options}, options_prefix="peer")
    manager.set_from_options(tao)
    with manager.inserted_options():
        tao.solve()


def _constrain(tao: Any, programme: Programme) -> None:
    sign = 1 if programme.has_equalities else -1  # its inequalities are c ≥ 0

    def evaluate(_: Any, x: Any, values: Any) -> None:
        values.array_w[:] = sign * programme.constraints(x.array_r)

    def differentiate(_: Any, x: Any, jacobian: Any, __: Any) -> None:
        jacobian.getDenseArray()[:] = sign * programme.jacobian(x.array_r)
        jacobian.assemble()

    values = _vector(programme.constraints(programme.start))
    jacobian = PETSc.Mat().createDense((values.size, len(programme.start)), comm=tao.comm).setUp()
    if programme.has_equalities:
        tao.setEqualityConstraints(evaluate, values)
        tao.setJacobianEquality(differentiate, jacobian, jacobian)
    else:
        tao.setInequalityConstraints(evaluate, values)
        tao.setJacobianInequality(differentiate, jacobian, jacobian)


def _vector(entries: Array) -> Any:
    return PETSc.Vec().createWithArray(entries.copy(), comm=PETSc.COMM_SELF)
