"""Bounds of any kind in a pyadjoint problem, and options given for each control."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyadjoint import MinimizationProblem
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_bilinear.errors import InputError


def bounded_problem(rf: Any, lower: Any, upper: Any, constraints: Any = None) -> Any:
    """A ``MinimizationProblem`` with bounds of any kind, which its constructor would reject."""
    if not isinstance(rf, AbstractReducedFunctional):
        raise InputError(f"Expected a ReducedFunctional or a model, not a {type(rf).__name__}.")
    problem = MinimizationProblem(
        rf, constraints=None if constraints is None else list(Enlist(constraints)) or None
    )
    problem.bounds = list(zip(*bounds_for_each(rf.controls, lower, upper), strict=True))
    return problem


def bounds_for_each(controls: Enlist, lower: Any, upper: Any) -> tuple[list[Any], list[Any]]:
    """For a control that is not in a list, a list has an entry for each component."""

    def each(name: str, bound: Any) -> list[Any]:
        if controls.listed:
            return one_each(name, bound, len(controls))
        return [tuple(bound) if isinstance(bound, list) else bound]

    return each("lower", lower), each("upper", upper)


def one_each(name: str, value: Any, controls: int) -> list[Any]:
    """A list with an entry for each control, from one value for all or from such a list."""
    if not isinstance(value, list | tuple) and not (isinstance(value, np.ndarray) and value.ndim):
        return [value] * controls
    if len(value) != controls:
        raise InputError(
            f"{name} has {len(value)} values for {controls} controls. Give one, or one for each."
        )
    return list(value)
