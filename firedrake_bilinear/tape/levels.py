"""Starting the solves on a fine mesh from those on a coarser one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Tape, stop_annotating

from .solver_options import SolverOptions
from .stock import has_schedule
from .timeline import downstream

#: Moves a Function to a finer space.
Transfer = Callable[[Any, Any], Any]


class GuidedTape(Tape):
    """A tape that gives each Newton solve its guess, just before Firedrake runs the solve.

    ``guesses`` are the :func:`taped_solutions` of the same model on a coarser mesh.
    """

    def __init__(self, guesses: Sequence[Any], transfer: Transfer) -> None:
        super().__init__()
        self.guesses, self._transfer = list(guesses), transfer

    def add_block(self, block: Any) -> Any:
        if self.guesses and _takes_any_guess(block):
            guess, space = self.guesses.pop(0), block.func.function_space()
            if guess is not None and guess.ufl_element() == space.ufl_element():
                with stop_annotating():
                    block.func.assign(self._transfer(guess, space))
        return super().add_block(block)


def taped_solutions(rf: Any) -> list[Any]:
    """What each Newton solve gave, or ``None`` in a loop, where the last pass is a good guess."""
    solves = [block for block in _blocks(rf) if _takes_any_guess(block)]
    passes = Counter(id(block.func) for block in solves)
    return [b.get_outputs()[0].saved_output if passes[id(b.func)] == 1 else None for b in solves]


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
    blocks = downstream(_blocks(rf), [control.block_variable for control in rf.controls])
    return [
        block.get_outputs()[0] for block in blocks if isinstance(block, stock.GenericSolveBlock)
    ]


def _takes_any_guess(block: Any) -> bool:
    """Whether the block runs Newton's method to convergence, so that its start leaves no trace."""
    if type(block) is stock.NonlinearVariationalSolveBlock:
        if block._ad_solvers["forward_nlvs"]._problem.is_linear:
            return False
    elif type(block) is not stock.SolveVarFormBlock or len(block.lhs.arguments()) != 1:
        return False
    options = SolverOptions.of(block)
    return (
        options.parameters.get("snes_type", "newtonls") in ("newtonls", "newtontr")
        and "snes_convergence_test" not in options.parameters
        and options.nullspaces["nullspace"] is None
    )
