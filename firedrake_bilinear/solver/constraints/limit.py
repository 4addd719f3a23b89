"""One side of a constraint, whose parts may be data, results of the model, or controls."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_bilinear.arrays import read, write
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape import Excess, Observation, Operand, Role, operands_of


class Limit:
    def __init__(self, given: Any, seen: Observation) -> None:
        self.given, self._seen = tuple(given) if isinstance(given, list) else given, seen
        self.operands = operands_of(self.given, seen)
        self._holders: dict[Operand, Any] = {}

    @property
    def is_moving(self) -> bool:
        return any(operand.role is Role.MOVING for operand in self.operands)

    def as_made(self) -> Any:
        return self._with(lambda operand: operand.like)

    def present(self) -> Any:
        """With today's data, and what depends on a control as it was taped."""
        for operand, holder in self._holders.items():
            if operand.role is Role.FOLLOWED:
                write(holder, read(operand.quantity))
        is_fixed = (Role.KEPT, Role.MOVING)
        return self._with(lambda part: part.like if part.role in is_fixed else part.quantity)

    def excess(self) -> Excess:
        """The quantity less this limit, for the tape to differentiate."""
        self._holders = {
            part: fd.Constant(float(part.like))
            if isinstance(part.like, float)
            else copy.deepcopy(part.like)
            for part in self.operands
        }
        limit, like = self._with(self._holders.__getitem__), self._seen.like
        moving = {h: part for part, h in self._holders.items() if part.role is Role.MOVING}
        is_whole = isinstance(limit, ufl.core.expr.Expr) and limit.ufl_shape == _shape(like)
        if not is_whole:
            parts = _components(
                limit, like.subfunctions if isinstance(like, fd.Function) else [like]
            )
            table = np.empty(len(parts), dtype=object)
            for i, part in enumerate(parts):
                table[i] = part
            limit = (
                ufl.as_tensor(table.reshape(_shape(like)).tolist()) if _shape(like) else parts[0]
            )
        return Excess(self._seen, limit, moving)

    def _with(self, choose: Callable[[Operand], Any]) -> Any:
        chosen = {id(operand.quantity): choose(operand) for operand in self.operands}
        terminals = {
            operand.quantity: new
            for operand in self.operands
            if (new := chosen[id(operand.quantity)]) is not operand.quantity
            and not isinstance(operand.quantity, float)
        }

        def replaced(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(replaced, part))
            if id(part) in chosen:
                return chosen[id(part)]
            is_expression = isinstance(part, ufl.core.expr.Expr)
            return ufl.replace(part, terminals) if is_expression and terminals else part

        return replaced(self.given)


def _shape(item: Any) -> tuple[int, ...]:
    return getattr(item, "ufl_shape", ())


def _components(limit: Any, fields: Any) -> list[Any]:
    """A scalar for each component of ``fields``. Where there is no limit, zero stands in."""
    size = sum(int(np.prod(_shape(field))) for field in fields)
    if isinstance(limit, tuple) and len(limit) == len(fields) > 1:
        pairs = zip(limit, fields, strict=True)
        return [scalar for part, field in pairs for scalar in _components(part, [field])]
    scalars = _scalars(limit)
    if len(scalars) not in (1, size):
        raise InputError(f"A limit has {len(scalars)} components, and its quantity {size}.")
    return scalars * (size // len(scalars))


def _scalars(limit: Any) -> list[Any]:
    if isinstance(limit, tuple | np.ndarray):
        return [scalar for part in limit for scalar in _scalars(part)]
    if limit is None or isinstance(limit, Real):
        return [float(limit) if limit is not None and math.isfinite(limit) else 0.0]
    return [limit[i] for i in np.ndindex(limit.ufl_shape)] if limit.ufl_shape else [limit]
