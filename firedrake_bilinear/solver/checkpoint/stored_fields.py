"""The fields of one vector in a checkpoint, to be read back on any number of ranks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array, is_real, owned_entries, write
from firedrake_bilinear.controls.elements import (
    embedded,
    is_nodal,
    node_positions,
    restore_embedded,
)
from firedrake_bilinear.controls.matching import match
from firedrake_bilinear.controls.space import ControlSpace


class Mismatch(ValueError):
    """The stored fields are not those of this problem."""


class StoredFields:
    """A field is a Function ``<prefix>_<i>_<part>`` in the file, if Firedrake can save it there.

    Numbers, and values at the points of a vertex-only mesh, go into the file's JSON instead.
    ``meshes`` is shared by all vectors of the file, and grows by those of this one.
    """

    def __init__(self, prefix: str, space: ControlSpace, meshes: list[Any]) -> None:
        self._space, self._meshes = space, meshes
        self._named = {f"{prefix}_{field.control}_{field.part}": field for field in space.fields}
        for field in space.fields:
            mesh = field.space.mesh()
            is_needed = not _is_points(field.space) and (
                prefix == "control" or not is_real(field.space)
            )
            if is_needed and not any(mesh is known for known in meshes):
                meshes.append(mesh)

    def describe(self) -> list[dict[str, Any]]:
        index = {id(mesh): i for i, mesh in enumerate(self._meshes)}
        return [
            {
                "name": name,
                "mesh": index.get(id((V := field.space).mesh())),
                "element": f"{V.ufl_element().family()} {V.ufl_element().embedded_superdegree}",
                "shape": list(V.value_shape),
                "size": int(V.dim()),
                "cells": int(fd.FunctionSpace(V.mesh(), "DG", 0).dim()),
            }
            for name, field in self._named.items()
        ]

    def numbers(self, vector: Array) -> dict[str, Any]:
        """For each ``R`` field its value, and for each set of points a row for each point."""
        sums, found = self._space.sum_by_field(vector), {}
        for (name, field), total in zip(self._named.items(), sums, strict=True):
            if is_real(field.space):
                found[name] = total
            elif _is_points(field.space):
                values = vector[field.entries].reshape(-1, field.space.block_size)
                rows = np.hstack([node_positions(field.space), values])
                found[name] = np.vstack(self._space.comm.allgather(rows)).tolist()
        return found

    def write(self, file: Any, vector: Array) -> None:
        for name, field in self._named.items():
            if not is_real(field.space) and not _is_points(field.space):
                function = fd.Function(_plain(field.space), name=name)
                with function.dat.vec_wo as vec:
                    vec.array[:] = vector[field.entries]
                file.save_function(function)

    def read(self, file: Any, meshes: Sequence[Any], numbers: Mapping[str, Any]) -> Array:
        """``meshes`` are those that were loaded from ``file``."""
        vector = np.empty(self._space.size)
        for (name, field), described in zip(self._named.items(), self.describe(), strict=True):
            V = field.space
            if is_real(V):
                vector[field.entries] = numbers[name]
            elif _is_points(V):
                rows = np.array(numbers[name], dtype=float)[V.comm.rank :: V.comm.size]
                points, values = np.hsplit(rows, [V.mesh().geometric_dimension])
                vector[field.entries] = _matched(points, values, V)
            else:
                vector[field.entries] = carry(
                    file.load_function(meshes[described["mesh"]], name), V
                )
        if self._space.any(~np.isfinite(vector)):
            raise ValueError("its values are not finite")
        return vector


def carry(function: Any, space: Any) -> Array:
    """The entries of ``function`` in ``space``, which lies on another copy of its mesh."""
    if is_nodal(space):
        values = owned_entries(function).reshape(-1, space.block_size)
        return _matched(node_positions(function.function_space()), values, space)
    there = embedded(function)
    here = fd.Function(there.function_space().reconstruct(mesh=space.mesh()))
    write(here, carry(there, here.function_space()))
    return owned_entries(restore_embedded(here, fd.Function(_plain(space))))


def _matched(points: Array, values: Array, space: Any) -> Array:
    wanted = node_positions(space)
    carried = (
        match(space.comm, points, values, wanted) if points.shape[1] == wanted.shape[1] else None
    )
    if carried is None:
        raise Mismatch("its nodes lie elsewhere")
    return carried.ravel()


def _is_points(space: Any) -> bool:
    return bool(space.mesh().topological_dimension == 0)


def _plain(space: Any) -> Any:
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def summary(fields: list[dict[str, Any]]) -> str:
    first = fields[0]
    more = f" and {len(fields) - 1} more fields" if len(fields) > 1 else ""
    return f"{first['size']} values of {first['element']} on {first['cells']} cells{more}"
