"""Preparing a tape: apart from the user's, and without paying for a stock solve."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import GenericSolveBlock, SolveVarFormBlock
from pyadjoint import (
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)

from .stock import has_schedule


@contextmanager
def private_tape(mesh: Any) -> Iterator[Any]:
    """Record on a new tape, and leave the working tape, annotation and ``mesh`` as they were."""
    node = mesh.block_variable
    mesh.create_block_variable()
    try:
        with set_working_tape(Tape()) as tape, stop_annotating():
            continue_annotation()
            yield tape
    finally:
        mesh.block_variable = node


def detached(form: Any, keep: Container[Any]) -> Any:
    """``form`` on fresh views of its Functions, so that taping it leaves no mark on them."""
    views = {
        f: fd.Function(f.function_space(), val=f.dat) for f in form.coefficients() if f not in keep
    }
    return ufl.replace(form, views)


def record_solve(residual: Any, state: Any, solver_parameters: dict[str, Any] | None) -> None:
    """Tape ``solve(residual == 0, state)`` and leave the solving to the first replay."""
    block = SolveVarFormBlock(residual == 0, state, solver_parameters=solver_parameters or {})
    get_working_tape().add_block(block)
    block.add_output(state.create_block_variable())


def carry_states(source: Any, target: Any, transfer: Callable[[Any, Any], Any]) -> None:
    """Give the solves of functional ``target`` the states of ``source`` to start from.

    ``transfer(function, space)`` moves one state. Tapes that do not match are left alone.
    """
    old, new = _states(source), _states(target)
    if [n.output.ufl_element() for n in old] == [n.output.ufl_element() for n in new]:
        for origin, node in zip(old, new, strict=True):
            node.checkpoint = transfer(origin.saved_output, node.output.function_space())


def _states(rf: Any) -> list[Any]:
    """The block variables of the solves that depend on a control."""
    if not hasattr(rf, "tape") or has_schedule(rf):
        return []
    moved, states = {control.block_variable for control in rf.controls}, []
    for block in rf.tape.get_blocks():
        if moved.intersection(block.get_dependencies()):
            moved.update(block.get_outputs())
            if isinstance(block, GenericSolveBlock):
                states.extend(block.get_outputs())
    return states


def taped_value(rf: Any) -> float | None:
    """The functional as the tape last computed it, if ``rf`` is a plain ``ReducedFunctional``."""
    if not isinstance(rf, ReducedFunctional):
        return None
    return float(rf.functional.block_variable.saved_output) * rf.scale
