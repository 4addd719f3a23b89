"""What ``optimize_tape`` may have dropped from a tape that the model needs."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import firedrake as fd
from mpi4py import MPI

from firedrake_bilinear.arrays import FIELDS
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.history.operands import is_solve, name_of
from firedrake_bilinear.tape.history.options import may_keep_entries
from firedrake_bilinear.tape.history.record import was_pruned
from firedrake_bilinear.tape.history.timeline import Timeline

#: PyOP2 counts at least so many in one solve, and one or two in an assignment or interpolation.
WRITES_OF_A_SOLVE = 6
_PRUNED = (
    "optimize_tape() has dropped the steps that gave {}. That is right for data, but it also drops "
    "steps that a control reaches through a Constant, a view or a DirichletBC. Leave that call "
    "out: this solver skips what J does not need by itself."
)


def pruned_sources(timeline: Timeline) -> list[str]:
    """``optimize_tape`` follows the listed dependencies alone, so it can drop a part of the model.

    Nothing is left of a dropped step but its result. Refuse the tape if that looks like a state,
    and doubt it otherwise.
    """
    orphans = list(_orphans(timeline)) if was_pruned(timeline.tape) else []
    born = min(
        (n.output.count() for n in timeline.controls if isinstance(n.output, FIELDS)), default=0
    )
    has_solves = any(is_solve(b) and b.get_outputs()[0] in timeline.moved for b in timeline.needed)
    for item, is_listed in orphans:
        is_state = _was_solved_for(item, timeline) and (item.count() > born or not has_solves)
        if is_state or (isinstance(item, FIELDS) and not is_listed):
            raise InputError(_PRUNED.format(repr(name_of(item))))
    names = list(dict.fromkeys(repr(name_of(item)) for item, _ in orphans))
    return [_PRUNED.format(", ".join(names[:5]))] if names else []


def _orphans(timeline: Timeline) -> Iterator[tuple[Any, bool]]:
    """What the blocks read and a dropped one wrote, and whether they list it."""
    for block in timeline.needed:
        keeps_entries = is_solve(block) and may_keep_entries(block)
        if keeps_entries and not timeline.source(block.func, block).nodes:
            yield block.func, True  # it goes on from entries that a dropped step may have left
        for item in timeline.operands(block):
            is_known = timeline.source(item, block).nodes or timeline.assigned_values(item)
            if not is_known and _was_taped(item):
                yield item, False
        for node in (
            n for n in block.get_dependencies() if not isinstance(n.output, fd.DirichletBC)
        ):
            is_guess = is_solve(block) and node.output is block.func and not block.linear
            is_computed = node.creation_timestep >= 0 or any(map(_was_taped, _components(node)))
            if is_computed and not (
                is_guess or node in timeline.producer or node in timeline.moved
            ):
                yield node.output, True


def _was_solved_for(item: Any, timeline: Timeline) -> bool:
    """Only a solver writes that often to a Function that no block on the tape writes."""
    if not isinstance(item, FIELDS) or timeline.assigned_values(item):
        return False
    return bool(timeline.comm.allreduce(item.dat.dat_version >= WRITES_OF_A_SOLVE, MPI.LOR))


def _was_taped(item: Any) -> bool:
    """Whether it has had a block variable, which may be gone."""
    return isinstance(item._block_variable._obj, weakref.ref)


def _components(node: Any) -> list[Any]:
    views = getattr(node.output, "__dict__", {}).get("_components", ())
    return [view for view in views if view is not node.output]
