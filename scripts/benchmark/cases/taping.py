"""A taped problem, and recording one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from firedrake.adjoint import Tape, continue_annotation, set_working_tape, stop_annotating

T = TypeVar("T")


class Taped(NamedTuple):
    """A limit is a taped number or Function, with a lower and an upper value."""

    rf: Any
    lower: float | None = None
    upper: float | None = None
    limits: Sequence[tuple[Any, float | None, float | None]] = ()


def on_a_new_tape(build: Callable[..., T], *arguments: Any) -> T:
    set_working_tape(Tape())
    with stop_annotating():
        continue_annotation()
        return build(*arguments)
