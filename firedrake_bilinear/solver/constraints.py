"""Constraints as users give them, and as the iteration wants them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from pyadjoint.optimization import constraints as stock

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.bounds import Words, read_bounds
from firedrake_bilinear.controls.elements import is_bernstein, is_nodal
from firedrake_bilinear.controls.external import ExternalConstraint
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.newton.constrained.limits import Limits
from firedrake_bilinear.tape import Observation


class Constraint(stock.Constraint):
    """lower ≤ ``quantity`` ≤ upper, for a number or a Function that the tape has computed.

    A Function is constrained at its nodes, as it stands when the constraint is made. A limit is
    anything that a bound may be, and equal limits make an equality.
    """

    def __init__(self, quantity: Any, lower: Any = None, upper: Any = None) -> None:
        if isinstance(quantity, ufl.Form):
            raise InputError("A Constraint takes a number and not a form: write assemble(form).")
        if isinstance(quantity, ufl.core.expr.Expr) and not isinstance(quantity, fd.Function):
            raise InputError("A Constraint takes a Function: interpolate the expression into one.")
        if not isinstance(quantity, AdjFloat | fd.Function):
            raise InputError(
                "A Constraint takes a taped number or a Function, and this "
                f"{type(quantity).__name__} "
                "is not on the tape. Compute it with annotation on, and do not call float()."
            )
        if isinstance(quantity, fd.Function) and not all(
            is_nodal(V) or is_bernstein(V) for V in quantity.function_space()
        ):
            raise InputError(
                f"The entries of {quantity.name()!r} are not values, so they cannot be limited. "
                "Interpolate it into a Lagrange space."
            )
        if lower is None and upper is None:
            raise InputError("A Constraint needs a lower limit, an upper one, or both.")
        self.quantity, self.lower, self.upper = quantity, lower, upper
        self.observation = Observation(quantity)


class Constraints:
    """All those of a problem. ``parts`` has, for each, the positions of its quantities."""

    def __init__(self, problem: Any) -> None:
        self._given = _flattened(problem.constraints)
        self._taped = [c for c in self._given if isinstance(c, Constraint)]
        self.observations = [constraint.observation for constraint in self._taped]

    def __bool__(self) -> bool:
        return bool(self._given)

    def read(self, space: ControlSpace, u: Array, is_moved: Callable[[Any], bool]) -> None:
        """Try the external constraints at ``u``, and lay all quantities out as one vector."""
        others = [c for c in self._given if not isinstance(c, Constraint)]
        self.external = [ExternalConstraint(c, space, u, is_moved) for c in others]
        rows = [c for c in self.external for _ in range(c.size)]
        self._owners: list[Any] = [*self._taped, *rows]
        quantities = [*(seen.like for seen in self.observations), *(AdjFloat(0.0) for _ in rows)]
        self.space = ControlSpace(quantities, [None] * len(quantities), space.comm)
        adapted = iter(self.external)
        keys = [c if isinstance(c, Constraint) else next(adapted) for c in self._given]
        self.parts = [[i for i, owner in enumerate(self._owners) if owner is key] for key in keys]
        self.limits()  # to refuse bad ones now

    def limits(self) -> Limits:
        """They are read again for each solve, as the bounds are."""
        number = {i: n for n, part in enumerate(self.parts) for i in part}
        groups: dict[Any, list[int]] = defaultdict(list)
        for i, owner in enumerate(self._owners):
            is_field = isinstance(owner, Constraint) and isinstance(owner.quantity, fd.Function)
            groups[id(owner.quantity) if is_field else ("number", i)].append(i)
        group_of = {i: g for g, members in enumerate(groups.values()) for i in members}
        names = [
            _name(number[members[0]], self._owners[members[0]], len(members))
            for members in groups.values()
        ]
        lower, upper = read_bounds(
            self.space,
            [_as_tuple(owner.lower) for owner in self._owners],
            [_as_tuple(owner.upper) for owner in self._owners],
            Words("limit", lambda i: f"constraint {number[i]}"),
        )
        return Limits(
            self.space, lower, upper, [group_of[i] for i in range(len(self._owners))], names
        )

    def each(self, vector: Array | Mask, prefix: str) -> list[Any]:
        """For each constraint a number, an array of its several numbers, or a Function."""
        values = [
            float(v) if isinstance(v, float) else v for v in self.space.functions(vector, prefix)
        ]
        return [
            values[part[0]] if len(part) == 1 else np.array([values[i] for i in part])
            for part in self.parts
        ]

    def largest(self, vector: Array) -> list[float]:
        sizes = self.space.max_by_field(np.abs(vector))
        owners = np.array([field.control for field in self.space.fields])
        return [float(sizes[np.isin(owners, part)].max()) for part in self.parts]

    def vector(self, values: Sequence[Any]) -> Array:
        """The inverse of :meth:`each`."""
        placed = {
            i: v
            for part, value in zip(self.parts, values, strict=True)
            for i, v in zip(part, value if len(part) > 1 else [value], strict=True)
        }
        return self.space.read([placed[i] for i in range(len(placed))])


def _flattened(constraints: Any) -> list[Any]:
    if isinstance(constraints, list | tuple | stock.MergedConstraints):
        return [single for part in constraints for single in _flattened(part)]
    return [] if constraints is None else [constraints]


def _as_tuple(limit: Any) -> Any:
    return tuple(limit) if isinstance(limit, list) else limit


def _name(number: int, owner: Any, count: int) -> str:
    if not isinstance(owner, Constraint):
        return f"constraint {number} ({owner.name})"
    if isinstance(owner.quantity, float):
        return f"constraint {number}"
    others = f", or one of the {count - 1} others on it" if count > 1 else ""
    return f"constraint {number} (on {owner.quantity.name()!r}{others})"
