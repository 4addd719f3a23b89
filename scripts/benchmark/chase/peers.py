"""The peers, each in the best metric that it can take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake.adjoint import (
    Control,
    MinimizationProblem,
    ReducedFunctional,
    ROLSolver,
    TAOSolver,
    continue_annotation,
    stop_annotating,
)
from pyadjoint.optimization.constraints import EqualityConstraint, InequalityConstraint

from scripts.benchmark.cases.limited import LUMPED, Limited

from .referee import Referee, values_of

#: The augmented Lagrangian's first penalty, and its growth when the violation falls slowly.
FIRST_PENALTY, GROWTH = 10.0, 10.0


def _descend(rf: Any, referee: Referee, start: Any, tolerance: float = 0.0) -> Any:
    """SciPy's L-BFGS-B in the variables √mass · u."""
    u, (_, lower, upper, _) = fd.Function(start), referee.problem
    weights = np.sqrt(fd.assemble(fd.TestFunction(u.function_space()) * fd.dx).dat.data_ro)

    def evaluate(x: Any) -> tuple[float, Any]:
        u.dat.data[:] = x / weights
        return float(rf(u)), rf.derivative().dat.data_ro / weights

    bounds = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
    found = scipy.optimize.minimize(
        evaluate,
        u.dat.data_ro * weights,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*(bound * weights for bound in bounds)),
        options={"ftol": 0, "gtol": tolerance * weights.max(), "maxcor": 30, "maxiter": 10**6},
    )
    u.dat.data[:] = found.x / weights
    return u


def lbfgsb(referee: Referee) -> None:
    rf = referee.problem.rf
    _descend(referee.watched(rf.functional, "l2"), referee, rf.controls[0].control)


def tao(referee: Referee, riesz_map: str, **parameters: Any) -> None:
    """pyadjoint gives TAO the Riesz map as its first Hessian, or as its preconditioner."""
    rf, lower, upper, _ = referee.problem
    bounds = None if lower is None else [(lower, upper)]
    problem = MinimizationProblem(referee.watched(rf.functional, riesz_map), bounds=bounds)
    never_content = {"tao_gatol": 0, "tao_grtol": 0, "tao_gttol": 0, "tao_max_it": 10**6}
    TAOSolver(problem, {**never_content, **parameters}).solve()


def augmented_lagrangian(referee: Referee) -> None:
    """The penalty is on the tape, so that one forward and one adjoint sweep serve all terms."""
    problem = referee.problem
    u = problem.rf.controls[0].control
    numbers = fd.FunctionSpace(u.function_space().mesh(), "R", 0)
    penalty, shifts = fd.Function(numbers, val=FIRST_PENALTY), []
    with stop_annotating():
        continue_annotation()
        total = problem.rf.functional
        for quantity, lower, upper in problem.limits:
            is_number = isinstance(quantity, float)
            value = fd.Function(numbers).assign(quantity) if is_number else quantity
            shifts.append(shift := fd.Function(value.function_space()))
            over = 0 if upper is None else fd.max_value(value + shift - upper, 0)
            under = 0 if lower is None else fd.min_value(value + shift - lower, 0)
            total = total + fd.assemble(penalty / 2 * (over + under) ** 2 * LUMPED)
    rf, rho, tolerance, previous = referee.watched(total, "l2"), FIRST_PENALTY, 1e-2, np.inf
    while True:
        rf(u := _descend(rf, referee, u, tolerance))
        change = 0.0
        for shift, (quantity, lower, upper) in zip(shifts, problem.limits, strict=True):
            moved = values_of(quantity) + shift.dat.data_ro
            excess = moved - np.clip(moved, lower, upper)
            change = max(change, np.abs(excess - shift.dat.data_ro).max())
            shift.dat.data[:] = excess
        growth = GROWTH if change > previous / 4 else 1.0
        rho, previous, tolerance = growth * rho, change, tolerance / 5
        Control(penalty).update(fd.Function(numbers, val=rho))
        for shift in shifts:
            shift.dat.data[:] /= growth
            Control(shift).update(shift)


def rol(referee: Referee) -> None:
    """pyadjoint's interface to ROL takes constraints on numbers, each as a class of its own."""
    rf, lower, upper, limits = referee.problem
    constraints = [
        kind(quantity, rf.controls[0], sign, limit)
        for quantity, low, high in limits
        for kind, sign, limit in (
            [(_Equality, 1, low)]
            if low == high
            else [(_Inequality, 1, low), (_Inequality, -1, high)]
        )
        if limit is not None
    ]
    problem = MinimizationProblem(
        referee.watched(rf.functional, "L2"), bounds=(lower, upper), constraints=constraints
    )
    parameters = {
        "General": {"Secant": {"Type": "Limited-Memory BFGS", "Use as Hessian": True}},
        "Step": {"Type": "Augmented Lagrangian"},
        "Status Test": {"Gradient Tolerance": 1e-12, "Constraint Tolerance": 1e-12},
    }
    ROLSolver(problem, parameters, inner_product="L2").solve()


class _Taped:
    """sign · (quantity − limit), from the tape that the objective has just replayed."""

    def __init__(self, quantity: Any, control: Any, sign: int, limit: float) -> None:
        self._rf, self._sign, self._limit = ReducedFunctional(quantity, control), sign, limit

    def function(self, m: Any) -> Any:
        return self.output_workspace().assign(self._sign * float(self._rf(m[0]) - self._limit))

    def jacobian_action(self, m: Any, dm: Any, result: Any) -> None:
        result.assign(self._sign * float(self._rf.derivative().dat.data_ro @ dm.dat.data_ro))

    def jacobian_adjoint_action(self, m: Any, dp: Any, result: Any) -> None:
        # pyadjoint applies the Riesz map to these entries.
        result.dat.data[:] = self._rf.derivative(self._sign * float(dp)).dat.data_ro

    def output_workspace(self) -> Any:
        mesh = self._rf.controls[0].control.function_space().mesh()
        return fd.Function(fd.FunctionSpace(mesh, "R", 0))


class _Equality(_Taped, EqualityConstraint):
    pass


class _Inequality(_Taped, InequalityConstraint):
    pass


def peers_for(problem: Limited) -> dict[str, Callable[[Referee], None]]:
    if not problem.limits:
        newton = {"tao_type": "bnls", "tao_bnk_ksp_rtol": 1e-2, "tao_bnk_init_type": "constant"}
        return {
            "SciPy L-BFGS-B": lbfgsb,
            "TAO blmvm, H¹": partial(tao, riesz_map="H1", tao_type="blmvm"),
            "TAO blmvm, L²": partial(tao, riesz_map="L2", tao_type="blmvm"),
            "TAO bnls, H¹": partial(tao, riesz_map="H1", **newton),
        }
    peers = {"L-BFGS-B in an augmented Lagrangian": augmented_lagrangian}
    are_numbers = all(isinstance(quantity, float) for quantity, _, _ in problem.limits)
    return {**peers, "ROL augmented Lagrangian": rol} if are_numbers else peers
