"""The values that a tape holds, and what was learnt from them before they were overwritten."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array, read, write

from .operands import is_a, is_solve
from .timeline import Timeline, parameters_of

#: For block variables, the values of data that replaying their blocks would get wrong.
PINNED: WeakKeyDictionary[Any, Array] = WeakKeyDictionary()
#: For the first write to a Function or a Constant, the unrecorded value that it replaced.
FIRST_VALUES: WeakKeyDictionary[Any, Array] = WeakKeyDictionary()
#: For the outputs of blocks that keep some of what their Function held, the recorded entries.
KEPT_ENTRIES: WeakKeyDictionary[Any, Array] = WeakKeyDictionary()
#: For the block variables of boundary conditions, the value that their solve saw.
BOUNDARY_VALUES: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
#: For the blocks of solver objects, the preconditioning form that they drop, or ``None``.
PRECONDITIONERS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
#: For the outputs of blocks that have been held against their record, the doubts that remained.
AUDITED: WeakKeyDictionary[Any, tuple[str, ...]] = WeakKeyDictionary()
#: The block variables whose checkpoints this package has replaced.
OVERWRITTEN: WeakSet[Any] = WeakSet()


@dataclass
class _Computed:
    """A parameter that a block computes, and that the user's own replay so sets back."""

    taped: Array
    latest: Array
    replays: int  # of the tape, when the parameter was last seen


_COMPUTED: WeakKeyDictionary[Any, _Computed] = WeakKeyDictionary()


def tape_of(rf: Any) -> Any:
    inner = getattr(rf, "local_reduced_functional", None) or getattr(rf, "rf", None) or rf
    return getattr(inner, "tape", None)


def schedule_of(tape: Any) -> Any:
    manager = getattr(tape, "_checkpoint_manager", None)
    return manager._schedule if manager else None


def directory_of(tape: Any) -> str | None:
    """Where the tape keeps its states, if that is on disk."""
    disk = getattr(tape, "_package_data", {}).get("firedrake")
    return disk and (disk._local_dirname or disk.dirname)


def keeps_every_value(tape: Any) -> bool:
    return not (schedule_of(tape) or directory_of(tape))


def is_as_recorded(timeline: Timeline) -> bool:
    """Whether the checkpoints are still those of the user's own run."""
    tape = timeline.tape
    nodes = (node for block in timeline.needed for node in block.get_outputs())
    return keeps_every_value(tape) and not (
        tape.recompute_count or any(n in OVERWRITTEN for n in nodes)
    )


def checkpoint_of(node: Any) -> Any:
    """The object that holds the recorded value of ``node``, or ``None``."""
    checkpoint = node.checkpoint
    while is_a(checkpoint, "DelegatedFunctionCheckpoint"):
        checkpoint = checkpoint.other.checkpoint
    return checkpoint.restore() if is_a(checkpoint, "CheckpointBase") else checkpoint


def given_value(node: Any, tape: Any) -> Any:
    """The value of a control, of a parameter or of data."""
    value = _stored_value(node, tape)
    if known := _COMPUTED.get(node):
        if known.replays != tape.recompute_count and np.array_equal(read(value), known.taped):
            value = _set_checkpoint(node, known.latest)
        known.latest, known.replays = read(value), tape.recompute_count
    return value


def make_parameter(node: Any, tape: Any, is_computed: bool) -> None:
    """From now on its checkpoint is its value, and outlasts a replay."""
    if node in PINNED:
        _set_checkpoint(node, PINNED[node])
    if is_computed:
        entries = read(given_value(node, tape))
        _COMPUTED[node] = _Computed(entries, entries, tape.recompute_count)


def _set_checkpoint(node: Any, entries: Array) -> Any:
    item = node.output
    is_number = isinstance(item, float)
    node._checkpoint = (
        type(item)(entries[0]) if is_number else write(fd.Function(item.function_space()), entries)
    )
    return node._checkpoint


def _stored_value(node: Any, tape: Any) -> Any:
    """A schedule may have moved it, or dropped it."""
    if (checkpoint := checkpoint_of(node)) is not None:
        return checkpoint
    if schedule_of(tape) and node.output.block_variable is not node:
        for step in tape.timesteps:
            if (kept := step._checkpoint.get(node)) is not None:
                return kept.restore() if is_a(kept, "CheckpointBase") else kept
    return node.output


def taped_controls(rf: Any) -> list[Any]:
    """The point at which the tape stands."""
    tape = tape_of(rf)
    if schedule_of(tape):
        return [given_value(control.block_variable, tape) for control in rf.controls]
    return [control.tape_value() for control in rf.controls]


@contextmanager
def meshes_kept(nodes: Iterable[Any]) -> Iterator[None]:
    """Put the meshes of ``nodes`` back afterwards. A block moves them to where it saw them."""
    meshes = {id(n.output): n.output for n in nodes if isinstance(n.output, fd.MeshGeometry)}
    positions = [(meshes[key].coordinates, read(meshes[key].coordinates)) for key in meshes]
    try:
        yield
    finally:
        for coordinates, values in positions:
            write(coordinates, values)


@contextmanager
def parameters_kept(rf: Any) -> Iterator[None]:
    """Its replay then neither computes them again nor drops them. Its controls it may change."""
    own, tape = [control.block_variable for control in rf.controls], tape_of(rf)
    nodes = [node for node in parameters_of(tape) if not (node.is_control or node in own)]
    try:
        for node in nodes:
            value = given_value(node, tape)
            if node.checkpoint is None:  # a schedule cannot put it back once it is marked
                _set_checkpoint(node, read(value))
            node.is_control = True
        yield
    finally:
        for node in nodes:
            node.is_control = False
            if node in _COMPUTED:
                _COMPUTED[node].replays = tape.recompute_count


@contextmanager
def preserved(tape: Any) -> Iterator[None]:
    """Put every checkpoint of ``tape`` back afterwards."""
    blocks = list(tape.get_blocks())
    nodes = {node for block in blocks for node in (*block.get_dependencies(), *block.get_outputs())}
    checkpoints = {node: node._checkpoint for node in nodes}
    steps = [(step, dict(step._checkpoint)) for step in tape.timesteps]
    untouched, count = [node for node in nodes if node not in OVERWRITTEN], tape._recompute_count
    # The replay of a solve writes into the Function that it finds as its checkpoint.
    solutions = (node._checkpoint for b in blocks if is_solve(b) for node in b.get_outputs())
    entries = [(f, read(f)) for f in solutions if isinstance(f, fd.Function)]
    try:
        with meshes_kept(nodes):
            yield
    finally:
        for node, checkpoint in checkpoints.items():
            node._checkpoint = checkpoint
        for step, kept in steps:
            step._checkpoint = kept
        for function, values in entries:
            write(function, values)
        OVERWRITTEN.difference_update(untouched)
        tape._recompute_count = count


def was_pruned(tape: Any) -> bool:
    """``optimize_tape`` makes new time steps, without the outputs that taping noted in each."""
    step = next(filter(None, tape.timesteps), None)
    if step is None or step._revised_adj_deps:
        return False
    return not any(node in step.adjoint_dependencies for node in step[0].get_outputs())
