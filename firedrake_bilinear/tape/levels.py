"""Starting the solves on a fine mesh from those on a coarser one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from pyadjoint import Tape, stop_annotating

from .history.operands import is_solve
from .history.options import is_linear_solver, solver_parameters
from .history.record import OVERWRITTEN, schedule_of, tape_of
from .history.timeline import blocks_moved_by

#: Moves a Function to a finer space, or gives ``None`` if it cannot.
Transfer = Callable[[Any, Any], Any]


class GuidedTape(Tape):
    """A tape that sets the guess of a nonlinear solve, just before Firedrake runs the solve.

    ``guesses`` are the :func:`taped_solutions` of the same model on a coarser mesh.
    """

    def __init__(self, guesses: Sequence[Any], transfer: Transfer | None) -> None:
        super().__init__()
        self.guesses, self._transfer = list(guesses), transfer
        self._unknowns: set[int] = set()

    @property
    def has_guided(self) -> bool:
        return bool(self._unknowns)

    def add_block(self, block: Any) -> Any:
        if self.guesses and _has_guess(block) and id(block.func) not in self._unknowns:
            self._unknowns.add(id(block.func))
            guess, space = self.guesses.pop(0), block.func.function_space()
            if self._transfer and guess is not None and guess.ufl_element() == space.ufl_element():
                with stop_annotating():
                    if (finer := self._transfer(guess, space)) is not None:
                        block.func.assign(finer)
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
            if (finer := transfer(origin.saved_output, node.output.function_space())) is not None:
                node.checkpoint = finer
                OVERWRITTEN.add(node)


def _blocks(rf: Any) -> list[Any]:
    tape = tape_of(rf)
    return list(tape.get_blocks()) if tape and not schedule_of(tape) else []


def _states(rf: Any) -> list[Any]:
    """The block variables of the solves that depend on a control."""
    blocks = blocks_moved_by(_blocks(rf), [control.block_variable for control in rf.controls])
    return [block.get_outputs()[0] for block in blocks if is_solve(block)]


def _has_guess(block: Any) -> bool:
    """Whether the block solves F == 0 in such a way that its start is no part of the answer."""
    if not is_solve(block) or len(block.lhs.arguments()) != 1:
        return False
    parameters = solver_parameters(block)
    is_fixed = parameters.get("snes_type") == "ksponly" or "snes_convergence_test" in parameters
    return not (is_fixed or block.forward_kwargs.get("nullspace") or is_linear_solver(block))
