"""Recording a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from firedrake.adjoint import Tape, continue_annotation, set_working_tape, stop_annotating

T = TypeVar("T")


def on_a_new_tape(build: Callable[[int], T], cells: int) -> T:
    set_working_tape(Tape())
    with stop_annotating():
        continue_annotation()
        return build(cells)
