"""Reading a pyadjoint problem as vectors: where the iteration starts, and its box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import FIELDS, Array, compact
from firedrake_bilinear.errors import BoundsAtNodesWarning, InputError, warn

from .bounds import read_bounds
from .box import Box
from .elements import entries_bound_it, is_bernstein, is_nodal, scalar_element
from .space import ControlSpace, Field


def start_vector(point: Sequence[Any], space: ControlSpace) -> Array:
    """``Control.update`` may have left a number in the place of a Function."""
    pairs = zip(space.spaces, point, strict=True)
    u = space.read(
        [
            v
            if isinstance(v, FIELDS) and v.ufl_element() == V.ufl_element()
            else fd.Function(V).assign(v)
            for V, v in pairs
        ]
    )
    if space.team.any(not np.isfinite(u).all()):
        raise InputError("The starting control is not finite. Set one with Control.update().")
    return space.team.common(u)


def problem_bounds(problem: Any, space: ControlSpace) -> tuple[Array, Array]:
    pairs = problem.bounds or [(None, None)] * len(space.spaces)
    lower, upper = read_bounds(space, [low for low, _ in pairs], [high for _, high in pairs])
    varied = _varied(problem.reduced_functional)
    for field in _bounded_fields(space, lower, upper):
        if not (is_nodal(field.space) or is_bernstein(field.space)):
            if field.control in varied:
                raise InputError(
                    f"Control {field.control} has the element {scalar_element(field.space)}, whose "
                    "entries are not values, so they cannot be bounded. Leave its bounds out, "
                    "or use a Lagrange or a Bernstein element."
                )
            lower[field.entries], upper[field.entries] = -math.inf, math.inf
    space.team.require_alike("their bounds", np.array([lower, upper]))
    return space.team.common((lower, upper))


def check_nonsmooth_terms(problem: Any, space: ControlSpace, l1_weights: Sequence[float]) -> None:
    """Refuse bounds and L¹ costs that make no sense, and say if bounds hold only at the nodes."""
    for field in space.fields:
        if l1_weights[field.control] and not (is_nodal(field.space) or is_bernstein(field.space)):
            raise InputError(
                f"l1_weight needs a nodal element, and control {field.control} has "
                f"{scalar_element(field.space)}."
            )
    varied = _varied(problem.reduced_functional)
    for field in _bounded_fields(space, *problem_bounds(problem, space)):
        if field.control in varied and not entries_bound_it(field.space):
            warn(
                f"The bounds of control {field.control} hold at its nodes, and the function may "
                'overshoot between them. With the element "Bernstein" they hold everywhere.',
                BoundsAtNodesWarning,
            )
            return


def _bounded_fields(space: ControlSpace, lower: Array, upper: Array) -> list[Field]:
    counts = space.sum_by_field(np.isfinite(lower) | np.isfinite(upper))
    return [field for field, count in zip(space.fields, counts, strict=True) if count]


def _varied(rf: Any) -> Sequence[int]:
    rf = getattr(rf, "local_reduced_functional", rf)
    return getattr(rf, "derivative_components", None) or range(len(rf.controls))


def start_and_box(
    problem: Any,
    point: Sequence[Any],
    space: ControlSpace,
    l1_weights: Sequence[float],
    held: Sequence[Any],
) -> tuple[Array, Box]:
    """``point`` within its bounds. The box pins every node that must not move.

    ``held`` has a mask of further such nodes for each control.
    """
    rf, count = problem.reduced_functional, len(space.spaces)
    lower, upper = problem_bounds(problem, space)
    u = np.clip(start_vector(point, space), lower, upper)
    varied = _varied(rf)
    is_free = space.support & (space.spread([i in varied for i in range(count)]) > 0)
    for i, mask in enumerate(held):
        is_free[space.entries_of(i)] &= np.logical_not(mask)
    lower, upper = (compact(np.where(is_free, bound, u)) for bound in (lower, upper))
    return u, Box(lower, upper, space.spread(l1_weights))
