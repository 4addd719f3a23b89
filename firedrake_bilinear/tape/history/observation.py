"""A quantity of the model as it stood at one line of the script, for a constraint to read."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat, get_working_tape


class Observation:
    """It passes for a block that copies the quantity, but is added to no tape."""

    tag = None

    def __init__(self, quantity: Any) -> None:
        self.quantity, self.node = quantity, quantity.block_variable
        self._tape = get_working_tape()
        self._position = len(self._tape.get_blocks())
        #: Whether it shares the memory of another Function, which the blocks name instead.
        self.is_view = isinstance(quantity, fd.Function) and (
            quantity.block_class is not None or quantity.function_space().component is not None
        )
        if not self.is_view:
            self.node.save_output(overwrite=False)  # as for any dependency
        is_number = isinstance(quantity, float)
        space = None if is_number else quantity.function_space().collapse()
        #: A number or a Function of the quantity's kind.
        self.like = (
            AdjFloat(float(quantity)) if is_number else fd.Function(space, name=quantity.name())
        )

    def position(self, tape: Any) -> int:
        """The number of blocks that come before it."""
        return self._position if tape is self._tape else len(tape.get_blocks())

    def get_dependencies(self) -> list[Any]:
        return [self.node]

    def get_outputs(self) -> list[Any]:
        return [self.like.block_variable]
