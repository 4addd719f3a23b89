"""Solving in one call, from a tape or from a function."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_bilinear.arrays import FIELDS
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.solver.arguments import Callback
from firedrake_bilinear.solver.function import Model, starting_controls
from firedrake_bilinear.solver.interface import SemismoothNewtonSolver
from firedrake_bilinear.solver.result import Result
from firedrake_bilinear.tape import ModelTape


def semismooth_newton(
    rf: Any,
    lower: Any = None,
    upper: Any = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    measure: Any = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    options_prefix: str | None = None,
    metric: Any = None,
    constraints: Any = None,
    start: Any = None,
    model: Callable[[Any], Any] | None = None,
) -> Result:
    """Minimise ``rf``: a reduced functional, or a function from the controls to J.

    A function is taped at a copy of ``start``, and may return J and a list of constraints. It is
    run again at the result, as is the ``model`` of a reduced functional. A bound may also be a
    Constant or a UFL expression.
    """
    options = {
        "parameters": parameters,
        "measure": measure,
        "callback": callback,
        "checkpoint": checkpoint,
        "options_prefix": options_prefix,
        "metric": metric,
    }
    if is_function(rf):
        if model not in (None, rf):
            raise InputError("The first argument is the model already. Leave model= out.")
        solver = solver_of_function(Model(rf, True, constraints), start, lower, upper, options)
    else:
        problem = bounded_problem(rf, lower, upper, constraints)
        solver = SemismoothNewtonSolver(problem, model=model, **options)
        if start is not None:
            with stop_annotating():
                solver.start_from(_matching(start, rf))
    solver.solve()
    assert solver.result
    return solver.result


def solver_of_function(
    model: Model,
    start: Any,
    lower: Any,
    upper: Any,
    options: Mapping[str, Any],
    tape: ModelTape | None = None,
) -> SemismoothNewtonSolver:
    with model.taped(*starting_controls(start, lower, upper), tape=tape) as outcome:
        constraints = [*outcome.constraints, *model.other_constraints]
        problem = bounded_problem(outcome.functional(), lower, upper, constraints)
        return SemismoothNewtonSolver(problem, model=model, **options)


def is_function(given: Any) -> bool:
    """Functionals, forms and expressions can be called too."""
    kinds = AbstractReducedFunctional | ufl.core.expr.Expr | ufl.BaseForm
    return callable(given) and not isinstance(given, kinds)


def _matching(start: Any, rf: Any) -> list[Any]:
    def kind(value: Any) -> Any:
        if isinstance(value, FIELDS):
            return value.function_space()
        return isinstance(value, int | float)

    values, controls = list(Enlist(start)), [control.control for control in rf.controls]
    for i, (value, control) in enumerate(zip(values, controls, strict=False)):
        if isinstance(value, int | float) and isinstance(control, fd.Function):
            values[i] = fd.Function(control.function_space()).assign(value)
    if list(map(kind, values)) != list(map(kind, controls)):
        raise InputError("start needs one value for each control, in that control's space.")
    return values
