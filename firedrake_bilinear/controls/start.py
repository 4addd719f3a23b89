"""Reading a pyadjoint problem as vectors: where the iteration starts, and its box."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import InputError

from .bounds import read_bounds
from .box import Box
from .space import ControlSpace


def start_vector(point: Sequence[Any], space: ControlSpace) -> Array:
    pairs = zip(space.spaces, point, strict=True)
    u = space.read([v if _lies_in(v, V) else fd.Function(V).assign(v) for V, v in pairs])
    if space.any(~np.isfinite(u)):
        raise InputError("The starting control is not finite. Set one with Control.update().")
    return u


def _lies_in(value: Any, space: Any) -> bool:
    return isinstance(value, fd.Function) and value.function_space() == space


def problem_bounds(problem: Any, space: ControlSpace) -> tuple[Array, Array]:
    pairs = problem.bounds or [(None, None)] * len(space.spaces)
    return read_bounds(space, *zip(*pairs, strict=True))


def start_and_box(
    problem: Any, point: Sequence[Any], space: ControlSpace, l1_weights: Sequence[float]
) -> tuple[Array, Box]:
    """``point`` within its bounds. The box pins every node that must not move."""
    rf, count = problem.reduced_functional, len(space.spaces)
    lower, upper = problem_bounds(problem, space)
    u = np.clip(start_vector(point, space), lower, upper)
    varied = getattr(rf, "derivative_components", None) or range(count)
    is_free = space.support & (space.spread([i in varied for i in range(count)]) > 0)
    return u, Box(
        np.where(is_free, lower, u), np.where(is_free, upper, u), space.spread(l1_weights)
    )
