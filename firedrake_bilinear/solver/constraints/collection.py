"""All the constraints of a problem, laid out as one vector with fixed limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat
from pyadjoint.optimization.constraints import MergedConstraints

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.bounds import Words, read_bounds
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.external import ExternalConstraint
from firedrake_bilinear.controls.space import NO_LIMIT, ControlSpace
from firedrake_bilinear.newton.constraints.limits import Limits
from firedrake_bilinear.ranks import Team
from firedrake_bilinear.tape import Observation, cast_operands

from .constraint import Constraint
from .limit import Limit

#: Larger limits than this would overflow when they are squared.
BEYOND_REACH = 1e150
#: Entries whose sizes differ by more powers of ten than this get penalties of their own.
DECADES = 4


class _Row(NamedTuple):
    """A number or a Function of the vector. It belongs to the constraint ``number``."""

    number: int
    owner: Any
    seen: Observation | None = None
    #: A limit that depends on a control gets a row of its own: the quantity less that limit.
    moving: Limit | None = None


class Constraints:
    """The rows are the taped quantities, then their excesses, and then pyadjoint's constraints."""

    def __init__(self, problem: Any, team: Team) -> None:
        self._given, self._team = flattened(problem.constraints), team
        self._exist = team.any(bool(self._given))
        self._rows = [
            _Row(number, given, given.observation)
            for number, given in enumerate(self._given)
            if isinstance(given, Constraint)
        ]
        self.taped = [row.owner for row in self._rows]
        self._limits = self._present_limits()
        self._operands = [operand for limit in self._limits for operand in limit.operands]
        if self._operands:
            quantities = [constraint.observation for constraint in self.taped]
            cast_operands(problem.reduced_functional, quantities, self._operands)
        self._rows += [
            _Row(row.number, row.owner, limit.excess(), limit)
            for row in self._rows
            for limit in dict.fromkeys(row.owner.limits)
            if limit.is_moving
        ]
        self.observations = [row.seen for row in self._rows if row.seen]

    def __bool__(self) -> bool:
        """Whether any member of an ensemble has one."""
        return self._exist

    @property
    def is_outdated(self) -> bool:
        """Whether a constraint has been given another limit since."""
        return self._team.any(self._limits != self._present_limits())

    @property
    def has_operands(self) -> bool:
        """Whether a limit is more than plain numbers, so that it may be a parameter."""
        return self._team.any(bool(self._operands))

    def doubts(self) -> list[str]:
        comm = self._team.comm
        texts = (text for part in self._operands for text in (part.doubt, *part.changes(comm)))
        every = self._team.members.allgather(list(filter(None, texts)))
        return list(dict.fromkeys(text for found in every for text in found))

    def read(self, space: ControlSpace, u: Array, box: Box, timeline: Any) -> None:
        """Try the external constraints at ``u``, and lay all quantities out as one vector."""
        self.external = []
        for number, given in enumerate(self._given):
            if not isinstance(given, Constraint):
                is_moved = timeline.is_moved if timeline else lambda _: False
                self.external.append(adapted := ExternalConstraint(given, space, u, box, is_moved))
                self._rows += [_Row(number, adapted)] * adapted.size
        quantities = [row.seen.like if row.seen else AdjFloat(0.0) for row in self._rows]
        self.space = ControlSpace(quantities, [None] * len(quantities), space.mesh_comm)
        self._is_unreached = [
            bool(timeline and row.seen) and not timeline.is_reached(row.seen) for row in self._rows
        ]
        #: For each constraint, the positions of its values.
        self._parts: list[list[int]] = [[] for _ in self._given]
        for i, row in enumerate(self._rows):
            self._parts[row.number] += [] if row.moving else [i]
        self._read_limits()  # to refuse bad ones now

    def limits(self) -> Limits:
        """They are read again for each solve, as the bounds are."""
        rows, space = self._rows, self.space
        with self._team.apart():
            lower, upper = self._read_limits()
        taped = space.read([row.seen.like if row.seen else 0.0 for row in rows])
        nearest = np.minimum(np.abs(lower), np.abs(upper))
        sizes = np.maximum(np.abs(taped), nearest)
        is_excess = space.spread([row.moving is not None for row in rows]) > 0
        lower, upper = (np.where(is_excess & np.isfinite(v), 0.0, v) for v in (lower, upper))
        names = [_name(rows[field.control]) for field in space.fields]
        is_unreached = space.spread(self._is_unreached) > 0
        return Limits(space, self._team, lower, upper, self._groups(sizes), names, is_unreached)

    def each(self, vector: Array | Mask, prefix: str) -> list[Any]:
        """For each constraint a number, an array of its several numbers, or a Function."""
        values = [
            float(v) if isinstance(v, float) else v for v in self.space.functions(vector, prefix)
        ]
        return [
            values[part[0]] if len(part) == 1 else np.array([values[i] for i in part])
            for part in self._parts
        ]

    def zeros(self) -> list[Any]:
        """A zero of the kind of each constraint's multiplier."""
        return self.each(np.zeros(self.space.size), "") if self else []

    def folded(self, multipliers: Array) -> Array:
        """With those of the excesses added to those of their quantities."""
        total = multipliers.copy()
        for quantity, excess, _ in self._excesses():
            total[quantity] += multipliers[excess]
        return total

    def largest(self, vector: Array) -> list[float]:
        sizes = self.space.max_by_field(np.abs(vector))
        numbers = np.array([self._rows[field.control].number for field in self.space.fields])
        return [float(sizes[numbers == number].max()) for number in range(len(self._given))]

    def vector(self, multipliers: Sequence[Any]) -> Array:
        """The inverse of :meth:`each` and :meth:`folded`."""
        placed = self.space.functions(np.zeros(self.space.size))
        for part, value in zip(self._parts, multipliers, strict=True):
            for i, entry in zip(part, value if len(part) > 1 else [value], strict=True):
                placed[i] = entry
        vector = self.space.read(placed)
        for quantity, excess, sides in self._excesses():
            vector[excess] = np.clip(vector[quantity], *np.where(sides, [-np.inf, np.inf], 0))
            vector[quantity] -= vector[excess]
        return vector

    def table(self, values: Array, limits: Limits) -> Array:
        """The values, lower limits and upper limits of the taped constraints, as three rows."""
        table = np.array([values, limits.lower, limits.upper])
        for quantity, excess, sides in self._excesses():
            for side in 1 + np.flatnonzero(sides):
                table[side, quantity] = values[quantity] - values[excess] + table[side, excess]
        table[:, self._end_of_quantities :] = 0
        return table

    def table_of(self, others: Sequence[Constraint]) -> Array | None:
        """The same for the constraints of another run, or ``None`` if they are of other kinds."""
        if len(others) != len(self.taped):
            return None
        if not others:
            return np.zeros((3, 0))
        likes = [constraint.observation.like for constraint in others]
        space = ControlSpace(likes, [None] * len(likes), self.space.comm)
        own = [field.entries for field in self.space.fields if field.control < len(likes)]
        if space.any([field.entries for field in space.fields] != own):
            return None
        made = [[limit.as_made() for limit in constraint.limits] for constraint in others]
        table = np.zeros((3, self.space.size))
        table[:, : space.size] = space.read(likes), *_read(space, range(len(likes)), made, False)
        return table

    def _read_limits(self) -> tuple[Array, Array]:
        return _read(
            self.space, [row.number for row in self._rows], list(map(_limits_of, self._rows))
        )

    @property
    def _end_of_quantities(self) -> int:
        return self.space.entries_of(len(self.taped) - 1).stop if self.taped else 0

    def _groups(self, sizes: Array) -> Any:
        """Entries of one scale: of one component of one Function, and of like ``sizes``."""
        space, kinds = self.space, dict[Any, int]()
        kind = np.zeros(space.size, dtype=int)
        for field in space.fields:
            key, count = _kind(self._rows[field.control], field), field.space.block_size
            components = [kinds.setdefault((key, i), len(kinds)) for i in range(count)]
            kind[field.entries] = np.resize(components, kind[field.entries].size)
        sizes, largest = np.where(np.isfinite(sizes), sizes, 0.0), np.zeros(len(kinds))
        np.maximum.at(largest, kind, sizes)
        space.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        with np.errstate(all="ignore"):
            is_zero = sizes <= 4 * np.spacing(largest[kind])  # as a sine is, at π
            scale = np.where(~is_zero, np.log10(largest[kind] / sizes) // DECADES, -1)
        keys = kind + len(kinds) * scale
        return np.searchsorted(
            np.unique(np.concatenate(space.comm.allgather(np.unique(keys)))), keys
        )

    def _present_limits(self) -> list[Limit]:
        return [limit for constraint in self.taped for limit in dict.fromkeys(constraint.limits)]

    def _excesses(self) -> list[tuple[slice, slice, list[bool]]]:
        """The entries of a quantity and of its excess, and whether that is of each side."""
        return [
            (
                self.space.entries_of(self._parts[row.number][0]),
                self.space.entries_of(i),
                [limit is row.moving for limit in row.owner.limits],
            )
            for i, row in enumerate(self._rows)
            if row.moving
        ]


def flattened(constraints: Any) -> list[Any]:
    if isinstance(constraints, list | tuple | MergedConstraints):
        return [single for part in constraints for single in flattened(part)]
    return [] if constraints is None else [constraints]


def _limits_of(row: _Row) -> list[Any]:
    if not row.seen:
        return [row.owner.lower, row.owner.upper]
    return [
        limit.present() if (limit if limit.is_moving else None) is row.moving else None
        for limit in row.owner.limits
    ]


def _read(
    space: ControlSpace, numbers: Sequence[int], pairs: Sequence[Any], is_ordered: bool = True
) -> tuple[Array, Array]:
    if not pairs:
        return np.zeros(0), np.zeros(0)
    words = Words("limit", lambda i: f"constraint {numbers[i]}")
    given, nothing = list(zip(*pairs, strict=True)), [None] * len(pairs)
    if is_ordered:
        lower, upper = read_bounds(space, given[0], given[1], words)
    else:  # limits that depend on a control may cross
        lower = read_bounds(space, given[0], nothing, words)[0]
        upper = read_bounds(space, nothing, given[1], words)[1]
    return -_or_none(-lower), _or_none(upper)


def _or_none(upper: Array) -> Array:
    """Other large limits stand, for a quantity may be that large."""
    is_none = np.isclose(upper, NO_LIMIT, rtol=1e-9) | (upper > BEYOND_REACH)
    return np.where(is_none, math.inf, upper)


def _kind(row: _Row, field: Any) -> Any:
    """One field of one Function has the same units at each step of a time loop."""
    if row.seen and isinstance(row.owner.quantity, fd.Function):
        return id(row.owner.quantity), field.part, row.moving is None
    return field.control


def _name(row: _Row) -> str:
    if not row.seen:
        return f"constraint {row.number} ({row.owner.name})"
    if isinstance(row.owner.quantity, float):
        return f"constraint {row.number}"
    return f"constraint {row.number} (on {row.owner.quantity.name()!r})"
