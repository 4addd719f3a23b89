"""Preparing a tape: apart from the user's, and without paying for a stock solve."""

from __future__ import annotations

from collections.abc import Container, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import (
    AdjFloat,
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)

from .history.record import AUDITED, preserved, tape_of
from .release import is_known_release


@contextmanager
def private_tape(mesh: Any) -> Iterator[Any]:
    """Record on a new tape, and leave the working tape, annotation and ``mesh`` as they were."""
    node = mesh.block_variable
    mesh.create_block_variable()
    try:
        with set_working_tape(Tape()) as tape, stop_annotating():
            continue_annotation()
            yield tape
        # It is written here, so it is faithful, and its solve may not have run.
        AUDITED.update({node: () for block in tape.get_blocks() for node in block.get_outputs()})
    finally:
        mesh.block_variable = node


def detached(form: Any, keep: Container[Any]) -> Any:
    """``form`` on fresh views of its Functions, so that taping it leaves no mark on them."""
    views = {
        f: fd.Function(f.function_space(), val=f.dat) for f in form.coefficients() if f not in keep
    }
    return ufl.replace(form, views)


def solve_now(residual: Any, state: Any, solver_parameters: dict[str, Any]) -> None:
    fd.solve(residual == 0, state, solver_parameters=solver_parameters)


def solve_later(residual: Any, state: Any, solver_parameters: dict[str, Any]) -> None:
    """Tape ``solve(residual == 0, state)`` and leave the solving to the first replay."""
    if not is_known_release():
        return solve_now(residual, state, solver_parameters)
    from firedrake.adjoint_utils.blocks import SolveVarFormBlock

    block = SolveVarFormBlock(residual == 0, state, solver_parameters=solver_parameters)
    get_working_tape().add_block(block)
    block.add_output(state.create_block_variable())


def taped_value(rf: Any) -> float | None:
    """The functional as the tape last computed it, if ``rf`` is a plain ``ReducedFunctional``."""
    if not isinstance(rf, ReducedFunctional) or not isinstance(rf.functional, AdjFloat):
        return None
    return float(rf.functional.block_variable.saved_output) * rf.scale


def tape_preserved(rf: Any) -> Any:
    """A context after which the tape of ``rf``, if it has one, is as it was before."""
    tape = tape_of(rf)
    return preserved(tape) if tape else nullcontext()
