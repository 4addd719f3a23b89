"""Turning the bounds that users give into vectors, and refusing those that make no sense."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from firedrake_bilinear.arrays import Array, is_real, owned_entries, repeat
from firedrake_bilinear.errors import InputError

from .elements import is_nodal
from .space import ControlSpace, Field


class Words(NamedTuple):
    """What the messages call a bound, and the thing with a given index that it belongs to."""

    bound: str = "bound"
    owner: Callable[[int], str] = "control {}".format


def read_bounds(
    space: ControlSpace, lower: Sequence[Any], upper: Sequence[Any], words: Words | None = None
) -> tuple[Array, Array]:
    """``lower`` and ``upper`` have one bound for each control."""
    words = words or Words()
    low, high = (
        np.concatenate(
            [
                _entries(
                    bounds[f.control],
                    f,
                    space,
                    f"The {side} {words.bound} of {words.owner(f.control)}",
                    default,
                )
                for f in space.fields
            ]
        )
        for bounds, side, default in ((lower, "lower", -math.inf), (upper, "upper", math.inf))
    )
    with np.errstate(invalid="ignore"):
        faults = (
            (np.isnan(low), "the lower bound is NaN", "Use None for no bound."),
            (np.isnan(high), "the upper bound is NaN", "Use None for no bound."),
            (low > high, "the lower bound is above the upper bound", "Bounds go (lower, upper)."),
            ((low == math.inf) | (high == -math.inf), "no finite value lies between the lower and "
             "the upper bound", "Use None for no bound."),
        )  # fmt: skip
    for mask, cause, mend in faults:
        for field, count in zip(space.fields, space.sum_by_field(mask), strict=True):
            if count:
                where = "In" if is_real(field.space) else f"At {count:.0f} nodes of"
                message = f"{where} {words.owner(field.control)}, {cause}. {mend}"
                raise InputError(
                    message.replace("bound", words.bound).replace("Bound", words.bound.title())
                )
    return low, high


def _entries(bound: Any, field: Field, space: ControlSpace, name: str, default: float) -> Array:
    V, whole = field.space, space.spaces[field.control]
    size = field.entries.stop - field.entries.start
    if len(whole) > 1:
        bound = _part(bound, field, whole)
    if bound is None:
        return np.full(size, default)
    if isinstance(bound, fd.Constant):
        bound = bound.values().reshape(bound.ufl_shape)
    if isinstance(bound, tuple):
        bound = tuple(default if entry is None else entry for entry in bound)
        if any(isinstance(entry, ufl.core.expr.Expr) for entry in bound):
            bound = fd.as_vector(bound)
    if isinstance(bound, Real | np.ndarray | tuple):
        values = np.asarray(bound, dtype=float)
        if values.shape not in ((), V.value_shape):
            raise InputError(
                f"{name} has shape {values.shape}, but its values have shape "
                f"{V.value_shape}. Give nodal values as a Function."
            )
        return repeat(values.ravel(), size)
    if not isinstance(bound, ufl.core.expr.Expr):
        raise InputError(
            f"{name} is a {type(bound).__name__}. "
            "Use a number, None, a Constant, a Function or a UFL expression."
        )
    fields = extract_coefficients(bound)
    if bound.ufl_shape == () and all(is_real(f.function_space()) for f in fields):
        number = ufl.replace(bound, {f: fd.Constant(float(f)) for f in fields})
        if not extract_domains(number):
            with suppress(TypeError, ValueError, RuntimeError):  # UFL cannot evaluate all by itself
                return np.full(size, float(number))
    if any(mesh is not V.mesh() for mesh in extract_domains(bound)):
        raise InputError(f"{name} is on another mesh. Interpolate it onto the same one.")
    if isinstance(bound, fd.Function) and bound.function_space() == V:
        return owned_entries(bound)
    if bound.ufl_shape == () and V.value_shape:
        scalar = bound
        bound = _tensor(np.zeros(V.value_shape).tolist(), lambda _: scalar)
    if bound.ufl_shape != V.value_shape:
        raise InputError(
            f"{name} has shape {bound.ufl_shape}, but its values have {V.value_shape}."
        )
    if is_real(V):
        raise InputError(f"{name} varies in space, but bounds one number.")
    function = fd.Function(V)
    return owned_entries(function.interpolate(bound) if is_nodal(V) else function.project(bound))


def _part(bound: Any, field: Field, whole: Any) -> Any:
    """The share of one field in a bound on a mixed space."""
    if isinstance(bound, tuple) and len(bound) == len(whole):
        return bound[field.part]
    if isinstance(bound, fd.Function) and len(bound.function_space()) == len(whole):
        return bound.subfunctions[field.part]
    if not isinstance(bound, ufl.core.expr.Expr) or bound.ufl_shape != whole.value_shape:
        return bound
    start = sum(V.value_size for V in tuple(whole)[: field.part])
    entries = np.arange(start, start + field.space.value_size).reshape(field.space.value_shape)
    if isinstance(bound, fd.Constant):
        return bound.values()[entries]
    return _tensor(entries.tolist(), lambda i: bound[i])


def _tensor(indices: Any, entry: Any) -> Any:
    if isinstance(indices, list):
        return fd.as_tensor([_tensor(index, entry) for index in indices])
    return entry(indices)
