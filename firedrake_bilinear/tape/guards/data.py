"""Noticing, at each solve, the data that the user has changed and the tape has not."""

from __future__ import annotations

import zlib
from collections.abc import Container
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.classes import Zero

from firedrake_bilinear.arrays import FIELDS, read
from firedrake_bilinear.tape.history.meshes import moving_meshes
from firedrake_bilinear.tape.history.operands import boundary_values, is_a, name_of, sources_in
from firedrake_bilinear.tape.history.record import (
    BOUNDARY_VALUES,
    PINNED,
    checkpoint_of,
    given_value,
    is_as_recorded,
    keeps_every_value,
)
from firedrake_bilinear.tape.history.timeline import Timeline

_VALUES = (*FIELDS, fd.Constant)
#: The relative difference between the user's own solve and pyadjoint's replay of it.
REPLAY_ERROR = 1e-5


@dataclass
class _Sighting:
    digest: int | None  # of the user's object, when the tape last stood for it
    checkpoint: Any = None  # as this package last left it
    replays: int = 0


#: For each version of data that a functional reads. It is ``None`` for the model's own storage.
_SIGHTINGS: WeakKeyDictionary[Any, _Sighting | None] = WeakKeyDictionary()


class DataWatch:
    """The tape reads its own copies of most data, and these are compared with the user's.

    The audit may know which versions the user ``updated`` on the tape, and which results of
    blocks are ``outdated`` in the user's Functions.
    """

    def __init__(
        self,
        timeline: Timeline,
        updated: Container[Any] = (),
        outdated: Container[Any] | None = None,
    ) -> None:
        self._timeline, self._outdated = timeline, outdated
        self._is_as_recorded, self._nodes = is_as_recorded(timeline), []
        for versions in _versions_read(timeline):
            is_data = self._is_data(versions)  # which ends if it comes to follow a parameter
            if (node := versions[-1]) not in _SIGHTINGS:
                _SIGHTINGS[node] = None
                if is_data:
                    is_single = len(versions) == 1 or isinstance(node.output, fd.DirichletBC)
                    is_stale = is_single and node not in updated and self._is_stale(node)
                    _SIGHTINGS[node] = _Sighting(None if is_stale else _digest(node.output))
                    self._note(node)
            if is_data and _SIGHTINGS[node]:
                self._nodes.append(node)

    def changes(self) -> list[str]:
        flags = np.array([self._has_changed(node) for node in self._nodes], dtype=bool)
        self._timeline.comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        changed = [self._nodes[i] for i in np.flatnonzero(flags)]
        return [self._message(changed)] if changed else []

    def note_checkpoints(self) -> None:
        """This package has just replaced them."""
        for node in self._nodes:
            self._note(node)

    def _note(self, node: Any) -> None:
        if sighting := _SIGHTINGS[node]:
            sighting.checkpoint = node.checkpoint
            sighting.replays = self._timeline.tape.recompute_count

    def _is_data(self, versions: list[Any]) -> bool:
        timeline, item = self._timeline, versions[-1].output
        if isinstance(item, fd.MeshGeometry):
            return item not in moving_meshes(timeline)
        if isinstance(item, fd.DirichletBC):
            return True
        is_coordinates = is_a(timeline.producer.get(versions[-1]), "MeshInputBlock") or any(
            item is mesh.coordinates for mesh in timeline.written_meshes
        )
        is_moved = timeline.is_moved(item) or not timeline.moved.isdisjoint(versions)
        return isinstance(item, _VALUES) and not is_coordinates and not is_moved

    def _is_stale(self, node: Any) -> bool:
        """Whether it changed between the taping and now."""
        timeline, item = self._timeline, node.output
        if timeline.is_whole_model or isinstance(item, fd.MeshGeometry):
            return False
        if node in timeline.parameters:
            return False
        if isinstance(item, fd.DirichletBC):
            return _was_set_again(node, timeline)
        if timeline.is_rewritten(item, node) or item in timeline.reassigned:
            return False
        if node not in timeline.producer or node in PINNED:
            # The tape's own copy has the name of its Function.
            if isinstance(node.checkpoint, FIELDS) and node.checkpoint.name() != item.name():
                return False
            return self._gap(PINNED.get(node, given_value(node, timeline.tape)), item) > 1e-10
        checkpoint = checkpoint_of(node)
        if checkpoint is not None and self._is_as_recorded:
            return self._gap(checkpoint, item) > 1e-10
        if checkpoint is not None and self._outdated is None:
            return self._gap(checkpoint, item) > REPLAY_ERROR
        return node in (self._outdated or ()) or timeline.is_assigned_afterwards(item)

    def _gap(self, taped: Any, item: Any) -> float:
        now = read(item)
        with np.errstate(invalid="ignore"):
            sizes = [np.nanmax(np.abs(v), initial=0.0) for v in (now - read(taped), now)]
        gap, size = np.max(self._timeline.comm.allgather(sizes), axis=0)
        return float(gap / size if size else gap and 1.0)

    def _has_changed(self, node: Any) -> bool:
        sighting, tape = _SIGHTINGS[node], self._timeline.tape
        assert sighting
        item, timeline = node.output, self._timeline
        is_computed = node in timeline.producer and node not in timeline.parameters
        if isinstance(item, _VALUES) and is_computed:
            # Control.update is lost on what a block computes.
            is_ours = node.checkpoint is sighting.checkpoint or node.checkpoint is None
            if not is_ours and keeps_every_value(tape) and tape.recompute_count == sighting.replays:
                sighting.digest = None
        elif isinstance(item, _VALUES) and _digest(given_value(node, tape)) == _digest(item):
            sighting.digest = _digest(item)
        return sighting.digest != _digest(item)

    def _message(self, nodes: list[Any]) -> str:
        names = ", ".join(dict.fromkeys(map(_name, nodes[:5]))) + (" and more" if nodes[5:] else "")
        mend = "tape the model again, or give it as a function"
        if all(isinstance(n.output, _VALUES) and n not in self._timeline.producer for n in nodes):
            mend += (
                ", or take handle = Control(data) right after taping and call handle.update(new)"
            )
        return (
            f"The data {names} changed after the model was taped, and the solver goes on with the "
            f"taped values. To change data, {mend}."
        )


def _versions_read(timeline: Timeline) -> list[list[Any]]:
    """For each object, the versions that the tape reads in place of its present value."""
    found: dict[int, dict[Any, None]] = {}
    for block in timeline.needed:
        unlisted = (timeline.source(item, block).node for item in timeline.operands(block))
        for node in filter(None, (*block.get_dependencies(), *unlisted)):
            found.setdefault(id(node.output), {})[node] = None
    return [list(versions) for versions in found.values()]


def _was_set_again(node: Any, timeline: Timeline) -> bool:
    """Whether the last solve saw other data than the condition has. Zeroing it is routine."""
    bc, used = node.output, BOUNDARY_VALUES.get(node)
    is_homogenised = bc.function_arg is not bc._original_arg and isinstance(bc.function_arg, Zero)
    if used is None or is_homogenised or hash(used) == _digest(bc):
        return False
    return not any(map(timeline.is_moved, sources_in(used)))


def _digest(item: Any) -> int:
    if isinstance(item, fd.DirichletBC):
        return hash(boundary_values(item)[0])
    return zlib.crc32(read(item.coordinates if isinstance(item, fd.MeshGeometry) else item).data)


def _name(node: Any) -> str:
    if isinstance(node.output, fd.MeshGeometry):
        return "in the mesh's coordinates"
    is_condition = isinstance(node.output, fd.DirichletBC)
    return "in a DirichletBC" if is_condition else repr(name_of(node.output))
