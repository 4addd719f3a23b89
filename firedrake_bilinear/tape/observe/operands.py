"""What a limit is made of, and which value each part should have in a solve."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat

from firedrake_bilinear.arrays import Array, read
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.history.operands import is_a, name_of, sources_in
from firedrake_bilinear.tape.history.record import was_pruned
from firedrake_bilinear.tape.history.timeline import Timeline

from .observation import Observation


class Role(Enum):
    MOVING = auto()  # it depends on a control or a parameter
    KEPT = auto()  # the model went on to change it, so the value at the constraint's line holds
    FOLLOWED = auto()  # it is data, whose present value holds


class Operand(Observation):
    """A Function, a Constant or a taped number in a limit of the quantity ``seen``."""

    def __init__(self, item: Any, seen: Observation) -> None:
        super().__init__(item)
        self.seen = seen
        self.role: Role | None = None
        self.doubt: str | None = None
        #: What the user might change in the belief that the limit follows, with its entries.
        self._watched: list[tuple[Any, Array]] = []
        if self.node.creation_timestep >= 0:
            self.save()

    def changes(self, comm: Any) -> Iterator[str]:
        for item, values in self._watched:
            is_renewed = item is not self.quantity and _differ(self.quantity, self.like, comm)
            if _differ(item, values, comm) and not is_renewed:
                yield (
                    f"{name_of(item)!r} has changed, but a limit keeps the value that the model "
                    "gave it. To change that limit, make its Constraint again."
                )

    def cast(self, timeline: Timeline, varies: bool) -> None:
        """``varies`` says that other constraints saw other values in the same object."""
        item = self.quantity
        if self.get_outputs()[0] in timeline.changing:
            self.role, self.doubt = Role.MOVING, None
            if self.node in timeline.moved and _restates(self, timeline):
                self.role, self.doubt = Role.KEPT, _RESTATED
        elif self.role in (None, Role.MOVING):  # later changes are the user's, not the model's
            is_changed = _differ(item, self.like, timeline.comm)
            is_rewritten = timeline.is_rewritten(item, self) or timeline.is_moved(item)
            earlier = [n for n in timeline.assigned_values(item) if timeline.precedes(n, self)]
            if varies or (is_changed and is_rewritten):
                self.role, watched = Role.KEPT, [item]
            elif is_changed and len(earlier) > 1 and timeline.is_assigned_afterwards(item):
                self.role, watched = Role.KEPT, [item]
                self.doubt = _ADVANCED.format(name_of(item))
            else:
                self.role, watched = Role.FOLLOWED, _constants_behind(self.node, timeline)
                if is_changed and was_pruned(timeline.tape):
                    self.doubt = _PRUNED.format(name_of(item))
            self._watched = [(w, read(w)) for w in watched if not timeline.is_moved(w)]


def operands_of(limit: Any, seen: Observation) -> list[Operand]:
    def items(part: Any) -> Iterator[Any]:
        if isinstance(part, tuple):
            yield from (item for entry in part for item in items(entry))
        elif isinstance(part, AdjFloat):
            yield part
        else:
            yield from (t for t in sources_in(part) if not isinstance(t, fd.Cofunction))

    return [Operand(item, seen) for item in {id(item): item for item in items(limit)}.values()]


def cast_operands(rf: Any, quantities: Sequence[Observation], operands: Sequence[Operand]) -> None:
    """Give each operand its role in a problem with the functional ``rf``."""
    rf, alike = getattr(rf, "rf", rf), defaultdict(list)
    for operand in operands:
        alike[id(operand.quantity)].append(operand)
    with suppress(AttributeError):  # there is no tape to read, which is refused later
        timeline = Timeline(getattr(rf, "local_reduced_functional", rf), [*quantities, *operands])
        for group in alike.values():
            varies = any(_differ(group[0].like, other.like, timeline.comm) for other in group[1:])
            for operand in group:
                operand.cast(timeline, varies)


def _differ(first: Any, second: Any, comm: Any) -> bool:
    is_equal = np.array_equal(read(first), read(second), equal_nan=True)
    return bool(comm.allreduce(not is_equal, MPI.LOR))


def _constants_behind(node: Any, timeline: Timeline) -> list[Any]:
    blocks = upstream(timeline.needed, [node], timeline.reads, lambda block: block.get_outputs())
    items = (item for block in blocks for item in timeline.operands(block))
    return list({item for item in items if isinstance(item, fd.Constant)})


def _restates(operand: Operand, timeline: Timeline) -> bool:
    """Whether it is arithmetic on the limited number alone, such as half of its first value."""
    own: Any = timeline.producer.get(operand.seen.node)

    def follows(node: Any) -> bool:
        block: Any = timeline.producer.get(node)
        if node is operand.seen.node:
            return True
        if is_a(block, "AdjFloatExprBlock"):
            return all(follows(n) for n in block.get_dependencies() if n in timeline.moved)
        are_forms = is_a(block, "AssembleBlock") and is_a(own, "AssembleBlock")
        return (
            are_forms
            and block.form.equals(own.form)
            and timeline.reads(block) == timeline.reads(own)
        )

    return isinstance(operand.quantity, float) and follows(operand.node)


_RESTATED = (
    "A limit is computed from the very number that it limits, so it is held at its taped value. "
    "Write float(limit) to say so."
)
_PRUNED = (
    "The limit {!r} has changed, and its present value holds. If the model changed it, that is "
    "wrong, but optimize_tape() has dropped the step that would show it. Leave that call out."
)
_ADVANCED = (
    "The model sets the limit {!r} several times, and it was assigned once more at the end. The "
    "constraint keeps the value that it was made with. For another, make the Constraint again."
)
