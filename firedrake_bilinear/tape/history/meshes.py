"""Where each mesh stood as the model ran, and which way its cells faced."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import Array, read, write
from firedrake_bilinear.errors import EvaluationError

from .operands import is_a, meshes_of
from .record import FIRST_VALUES, PINNED, checkpoint_of, given_value
from .storage import overlaps
from .timeline import Timeline


class Meshes:
    """``moving`` has those that a control or a parameter moves, or that move between two forms.

    Each comes with the coordinates at which it rests while the forms are assembled.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        for mesh in timeline.written_meshes:
            if (first := self._first_coordinates(mesh)) is not None:
                timeline.first_values[id(mesh.coordinates)] = first
        self.moving: dict[Any, Array] = {
            mesh: timeline.first_values.get(id(mesh.coordinates), read(mesh.coordinates))
            for mesh in moving_meshes(timeline)
        }
        self._as_left = {id(mesh.coordinates): read(mesh.coordinates) for mesh in self.moving}
        self.refresh()

    def refresh(self) -> None:
        """Find the others that the user has moved since the model ran."""
        needed = (block for block in self._timeline.needed if not is_a(block, "MeshInputBlock"))
        nodes = {
            node.output: node
            for block in needed
            for node in block.get_dependencies()
            if isinstance(node.output, fd.MeshGeometry) and node.output not in self.moving
        }
        self._at_rest = dict(self.moving)
        for mesh, node in nodes.items():
            if (checkpoint := checkpoint_of(node)) is not None:
                then = read(checkpoint)
                if mesh in self._timeline.written_meshes:  # a replay may move it a second time
                    then = PINNED.setdefault(node, then)
                if mesh.comm.allreduce(not np.array_equal(then, read(mesh.coordinates)), MPI.LOR):
                    self._at_rest[mesh] = then

    def moves_under(self, block: Any) -> bool:
        return bool(self.moving) and any(mesh in self.moving for mesh in meshes_of(block))

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Show the meshes as the forms expect them, and then as the user left them."""
        now = {mesh: read(mesh.coordinates) for mesh in self._at_rest}
        try:
            move(self._at_rest)
            yield
        finally:
            move(now)

    def rewind(self) -> None:
        """Put the moving ones where the model found them."""
        for mesh, at_rest in self.moving.items():
            inferred = FIRST_VALUES.get(self._timeline.first_write(mesh.coordinates), at_rest)
            first = self._first_coordinates(mesh)
            write(mesh.coordinates, inferred if first is None else first)

    def as_left(self, item: Any) -> Array:
        """The entries that the user left in ``item``, even while the meshes are at rest."""
        return self._as_left[id(item)] if id(item) in self._as_left else read(item)

    def unaliased(self, value: Any) -> Any:
        """A replay leaves a mesh's own coordinates as the record of their first value."""
        is_live = any(value is mesh.coordinates for mesh in self._timeline.written_meshes)
        return self._timeline.first_values.get(id(value), value) if is_live else value

    def _first_coordinates(self, mesh: Any) -> Array | None:
        """Unless the tape wrote them before it had read them."""
        tape, coordinates = self._timeline.tape, mesh.coordinates
        for block in tape.get_blocks():
            for node in block.get_dependencies():
                if node.output is mesh or node.output is coordinates:
                    own = block.get_outputs()[0] if is_a(block, "MeshInputBlock") else node
                    value = PINNED.get(own, given_value(node, tape))
                    return None if value is node.output else read(value)
            fields = (n.output for n in block.get_outputs() if isinstance(n.output, fd.Function))
            if any(overlaps(field, coordinates) for field in fields):
                break
        return None


class Orientation:
    """That of each cell of ``mesh``, which is untangled at the coordinates ``at_rest``.

    A cell of a surface in space has no inside. One that is not affine is tested on a grid.
    """

    #: The share of its size at which a cell is what holds a solve back.
    collapsed = 1e-3

    def __init__(self, mesh: Any, at_rest: Array) -> None:
        self.mesh, self._at_rest = mesh, at_rest
        self._first: Any = None  # the determinants at rest
        self._position = fd.Function(mesh.coordinates.function_space())

    def check(self, coordinates: Array) -> None:
        if not self.smallest_cell(coordinates) > 0:
            raise EvaluationError("the mesh is tangled: a cell has turned inside out")

    def collapse(self, coordinates: Array) -> str | None:
        """In words, if a cell is about to turn inside out."""
        if (share := self.smallest_cell(coordinates)) > self.collapsed:
            return None
        return (
            f"the mesh is tangled, or nearly: a cell has shrunk to {share:.0e} of its size. Add a "
            "term to J that keeps the mesh good, or make a new mesh of the shape so far"
        )

    def smallest_cell(self, coordinates: Array) -> float:
        """The least size of a cell over its size at rest. It is negative for one inside out."""
        if self.mesh.topological_dimension < self.mesh.geometric_dimension:
            return 1.0
        if self._first is None:
            self._start(coordinates)
        shares = np.nan_to_num(self._determinants(coordinates) / self._first, nan=0.0)
        return self.mesh.comm.allreduce(shares.min(initial=np.inf), MPI.MIN)

    def _start(self, coordinates: Array) -> None:
        first = self._determinants(self._at_rest)
        # A model may mirror its whole mesh.
        volume = self.mesh.comm.allreduce(np.sign(first) @ self._determinants(coordinates))
        self._first = -first if volume < 0 else first

    def _determinants(self, coordinates: Array) -> Array:
        X = write(self._position, coordinates)
        if not self.mesh.is_piecewise_linear_simplex_domain():
            return read(fd.assemble(self._on_a_grid))
        # That needs no kernel, whose first use costs as much as a small shape's iterations.
        points = X.dat.data_ro_with_halos.reshape(-1, self.mesh.geometric_dimension)
        corners = points[X.cell_node_map().values]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    @cached_property
    def _on_a_grid(self) -> Any:
        mesh, X = self.mesh, self._position
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        degree = 2 * X.ufl_element().embedded_superdegree
        space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
        # The product does not depend on where the mesh stands.
        return fd.interpolate(fd.det(fd.grad(X)) * fd.JacobianDeterminant(mesh), space)


def move(positions: dict[Any, Array]) -> None:
    for mesh, coordinates in positions.items():
        write(mesh.coordinates, coordinates)


def moving_meshes(timeline: Timeline) -> list[Any]:
    """An interpolation of data does not count, for its recorded result will do."""
    readers = defaultdict(list)
    for block in timeline.needed if timeline.written_meshes else ():
        listed = [node.output for node in block.get_dependencies()]
        is_moved = not timeline.changing.isdisjoint(block.get_outputs())
        for mesh in () if is_a(block, "MeshInputBlock") else meshes_of(block):
            if mesh in timeline.written_meshes and (is_moved or any(m is mesh for m in listed)):
                readers[mesh].append(block)
    return [
        mesh
        for mesh, blocks in readers.items()
        if timeline.is_written_between(mesh.coordinates, blocks[0], blocks[-1])
        or not timeline.changing.isdisjoint(timeline.source(mesh.coordinates, blocks[-1]).nodes)
    ]
