"""A quantity of the model as it stood at one line of the script, for a constraint to read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, stop_annotating

from firedrake_bilinear.arrays import read, write
from firedrake_bilinear.tape.history.record import OVERWRITTEN


class Observation:
    """It passes for a block that copies a number, a Constant or a Function, but is on no tape."""

    tag = None

    def __init__(self, quantity: Any) -> None:
        self._tape = get_working_tape()
        self._position = len(self._tape.get_blocks())
        if hasattr(self._tape, "adopt"):
            self._tape.adopt(quantity)
        self.quantity, self.node = quantity, quantity.block_variable
        #: Whether it shares the memory of another Function, which the blocks name instead.
        self.is_view = isinstance(quantity, fd.Function) and (
            quantity.block_class is not None or quantity.function_space().component is not None
        )
        #: A copy of the quantity at that line.
        self.like = _copy(quantity)
        #: Whether that copy is from the taped run, and so belongs to its record.
        self.is_record = annotate_tape() and not (
            self._tape.recompute_count or self.node in OVERWRITTEN
        )

    def save(self) -> None:
        """Give the tape the value, as any block does that reads it."""
        if not self.is_view:
            self.node.save_output(overwrite=False)

    def position(self, tape: Any) -> int:
        """The number of blocks that come before it."""
        return self._position if tape is self._tape else len(tape.get_blocks())

    def get_dependencies(self) -> list[Any]:
        return [self.node]

    def get_outputs(self) -> list[Any]:
        return [self.like.block_variable]


class Excess(Observation):
    """The quantity of ``seen`` less a limit that depends on a control.

    ``limit`` is a UFL expression. ``moving`` maps some of its terminals to the observations that
    they stand for, and the others are data.
    """

    def __init__(self, seen: Observation, limit: Any, moving: Mapping[Any, Observation]) -> None:
        vars(self).update(vars(seen))
        self.seen, self.limit, self.moving = seen, limit, dict(moving)
        self.like, self.is_record = _copy(seen.like), False

    def get_dependencies(self) -> list[Any]:
        return [self.node, *(operand.node for operand in self.moving.values())]


@stop_annotating()
def _copy(item: Any) -> Any:
    if isinstance(item, float):
        return AdjFloat(float(item))
    if isinstance(item, fd.Constant):
        return fd.Constant(read(item).reshape(item.ufl_shape))
    return write(fd.Function(item.function_space().collapse(), name=item.name()), read(item))
