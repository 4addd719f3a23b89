"""The first step at which two tapes of one model part, when both stand at the same control."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import FIELDS, Array, read
from firedrake_bilinear.tape.history.operands import describe, is_a
from firedrake_bilinear.tape.history.record import checkpoint_of
from firedrake_bilinear.tape.history.timeline import Timeline


def timeline_of(rf: Any, observations: Sequence[Any]) -> Timeline:
    return Timeline(getattr(rf, "local_reduced_functional", rf), observations)


def first_difference(old: Timeline | None, new: Timeline, error: float) -> str | None:
    """``new`` is of a :class:`~.private.ModelTape`. Results may differ by a relative ``error``."""
    for first, second in zip_longest(*map(_moved_blocks, (old, new))) if old else ():
        if second is None:
            return f"{describe(first)}, which the model no longer makes"
        is_same = type(first) is type(second)
        if is_same and old:
            is_same = _agree(_result(first, old), _result(second, new), error, new.comm)
        if not is_same:
            return f"{describe(second)}, at {new.tape.lines[second]}"
    return None


def _moved_blocks(timeline: Any) -> list[Any]:
    blocks = (block for block in timeline.needed if not is_a(block, "Observation"))
    return [block for block in blocks if block.get_outputs()[0] in timeline.moved]


def _result(block: Any, timeline: Timeline) -> Array | None:
    """What the block gave, if the tape still has it."""
    node = block.get_outputs()[0]
    if isinstance(node.output, float):
        return read(node.saved_output)
    checkpoint, reader = checkpoint_of(node), timeline.first_reader(node)
    is_updated_in_place = reader and reader.get_outputs()[0].output is node.output
    is_late = is_updated_in_place or timeline.was_saved_late(node)
    return read(checkpoint) if isinstance(checkpoint, FIELDS) and not is_late else None


def _agree(first: Array | None, second: Array | None, error: float, comm: Any) -> bool:
    if first is None or second is None:
        return True
    if comm.allreduce(first.shape != second.shape, MPI.LOR):
        return False
    sizes = [np.abs(values).max(initial=0.0) for values in (first - second, first)]
    gap, size = np.max(comm.allgather(sizes), axis=0)
    return bool(gap <= error * size)
