"""Starting the solves on a fine mesh from those on a coarser one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Tape, stop_annotating

from .read.timeline import blocks_moved_by
from .stock import has_schedule

#: Moves a Function to a finer space.
Transfer = Callable[[Any, Any], Any]


class GuidedTape(Tape):
    """A tape that sets the guess of a nonlinear solve, just before Firedrake runs the solve.

    ``guesses`` are the :func:`taped_solutions` of the same model on a coarser mesh.
    """

    def __init__(self, guesses: Sequence[Any], transfer: Transfer) -> None:
        super().__init__()
        self.guesses, self._transfer = list(guesses), transfer
        self._unknowns: set[int] = set()

    def add_block(self, block: Any) -> Any:
        if self.guesses and _has_guess(block) and id(block.func) not in self._unknowns:
            self._unknowns.add(id(block.func))
            guess, space = self.guesses.pop(0), block.func.function_space()
            if guess is not None and guess.ufl_element() == space.ufl_element():
                with stop_annotating():
                    block.func.assign(self._transfer(guess, space))
        return super().add_block(block)


def taped_solutions(rf: Any) -> list[Any]:
    """For each unknown of a nonlinear solve, in order, its solution or ``None``.

    Data that no control reaches must come out as the user wrote them, since no replay corrects
    them. In a loop, the pass before is a good guess already.
    """
    results = defaultdict(list)
    for block in filter(_has_guess, _blocks(rf)):
        results[id(block.func)].append(block.get_outputs()[0])
    states = set(_states(rf))
    return [
        nodes[0].saved_output if len(nodes) == 1 and nodes[0] in states else None
        for nodes in results.values()
    ]


def carry_states(source: Any, target: Any, transfer: Transfer) -> None:
    """Give the solves of functional ``target`` the states of ``source`` to start from.

    Tapes that do not match are left alone.
    """
    old, new = _states(source), _states(target)
    if [n.output.ufl_element() for n in old] == [n.output.ufl_element() for n in new]:
        for origin, node in zip(old, new, strict=True):
            node.checkpoint = transfer(origin.saved_output, node.output.function_space())


def _blocks(rf: Any) -> list[Any]:
    return list(rf.tape.get_blocks()) if hasattr(rf, "tape") and not has_schedule(rf) else []


def _states(rf: Any) -> list[Any]:
    """The block variables of the solves that depend on a control."""
    blocks = blocks_moved_by(_blocks(rf), [control.block_variable for control in rf.controls])
    return [
        block.get_outputs()[0] for block in blocks if isinstance(block, stock.GenericSolveBlock)
    ]


def _has_guess(block: Any) -> bool:
    """Whether the block solves F == 0, and not a == L."""
    return isinstance(block, stock.GenericSolveBlock) and len(block.lhs.arguments()) == 1
