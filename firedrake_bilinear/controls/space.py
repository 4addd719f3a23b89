"""The controls as one distributed vector, with the lumped mass as its inner product.

A vector is the array of the entries that this rank owns, in PETSc's layout: control after
control, field after field, with each ``R`` value on rank 0 alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_bilinear.arrays import Array, Mask, is_real, owned_entries
from firedrake_bilinear.errors import InputError

_NODAL_FAMILIES = {
    "Lagrange",
    "Q",
    "Discontinuous Lagrange",
    "DQ",
    "Real",
    "Kong-Mulder-Veldhuizen",
}


@dataclass(frozen=True)
class Field:
    """A control, or one part of a control in a mixed space."""

    control: int
    part: int
    space: Any
    entries: slice


class ControlSpace:
    """``measures`` says where each control acts; ``None`` is its whole mesh."""

    def __init__(self, controls: Sequence[Any], measures: Sequence[Any]) -> None:
        if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
            raise InputError(
                "Bounds need real numbers, but this Firedrake was built for complex ones."
            )
        for i, control in enumerate(controls):
            _check_control(i, control)
        self.spaces = [control.function_space() for control in controls]
        self.names = [control.name() for control in controls]
        self.comm = self.spaces[0].comm
        self.fields: list[Field] = []
        self.size = 0
        for i, space in enumerate(self.spaces):
            for part, V in enumerate(space):
                start, self.size = self.size, self.size + V.dof_dset.layout_vec.local_size
                self.fields.append(Field(i, part, V, slice(start, self.size)))
        masses: dict[Any, Array] = {}  # the controls of a time loop share theirs
        for field in self.fields:
            measure = measures[field.control]
            if (field.space, id(measure)) not in masses:
                masses[field.space, id(measure)] = _lumped_mass(field.space, measure)
        self.mass = np.concatenate([masses[f.space, id(measures[f.control])] for f in self.fields])
        #: The nodes that the measures reach. The others have no mass and never move.
        self.support = self.mass > 0
        self.volume = self.sum(self.mass)

    def read(self, functions: Sequence[Any]) -> Array:
        """The vector of one Function or Cofunction for each control."""
        return np.concatenate([owned_entries(function) for function in functions])

    def write(self, vector: Array, functions: Sequence[Any]) -> Sequence[Any]:
        start = 0
        for function in functions:
            with function.dat.vec_wo as vec:
                vec.array[:] = vector[start : start + vec.local_size]
                start += vec.local_size
        return functions

    def functions(self, vector: Array | Mask, prefix: str = "") -> list[Any]:
        """New Functions that hold ``vector``."""
        pairs = zip(self.spaces, self.names, strict=True)
        functions = [fd.Function(space, name=prefix + name) for space, name in pairs]
        return list(self.write(np.asarray(vector, dtype=float), functions))

    def spread(self, values: Sequence[float]) -> Array:
        """The vector that has one value for each control."""
        return self.spread_fields([values[field.control] for field in self.fields])

    def spread_fields(self, values: Sequence[float] | Array) -> Array:
        sizes = [field.entries.stop - field.entries.start for field in self.fields]
        return np.repeat(np.asarray(values, dtype=float), sizes)

    def sum_by_field(self, vector: Array | Mask) -> Array:
        return np.asarray(
            self.comm.allreduce(np.array([vector[f.entries].sum() for f in self.fields]))
        )

    def max_by_field(self, vector: Array) -> Array:
        largest = np.array([vector[field.entries].max(initial=0.0) for field in self.fields])
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest

    def magnitude(self, u: Array, width: Array) -> Array:
        """At each node the size of its field: of ``u``, else of the bounds' ``width``, else 1."""
        sizes = self.max_by_field(np.abs(u))
        widths = self.max_by_field(np.where(np.isfinite(width), width, 0.0))
        return self.spread_fields(np.where(sizes > 0, sizes, np.where(widths > 0, widths, 1.0)))

    def riesz(self, derivative: Array) -> Array:
        """The gradient that represents ``derivative`` in the lumped inner product."""
        return np.divide(derivative, self.mass, out=np.zeros(self.size), where=self.support)

    def sum(self, vector: Array | Mask) -> float:
        return float(self.comm.allreduce(float(vector.sum())))

    def max(self, vector: Array) -> float:
        return float(self.comm.allreduce(float(vector.max(initial=-math.inf)), MPI.MAX))

    def any(self, mask: Mask | bool) -> bool:
        return bool(self.comm.allreduce(bool(np.any(mask)), MPI.LOR))

    def dot(self, first: Array, second: Array) -> float:
        return self.sum(self.mass * first * second)

    def norm(self, vector: Array) -> float:
        return math.sqrt(self.dot(vector, vector))

    def measure(self, mask: Mask) -> float:
        return self.sum(self.mass[mask])

    def noise(self, seed: int = 0) -> Array:
        """Pseudo-random entries in [−1, 1] that do not depend on how the mesh is partitioned."""
        vector, phases = np.empty(self.size), {}
        for number, field in enumerate(self.fields):
            if field.space not in phases:
                positions = node_positions(field.space)
                weights = np.sqrt([2.0, 3.0, 5.0])[: positions.shape[1]]
                components = np.arange(field.space.block_size)
                phases[field.space] = ((positions @ weights)[:, None] + 0.37 * components).ravel()
            phase = phases[field.space] + 1 + math.sqrt(7) * number % 1 + math.sqrt(11) * seed % 1
            vector[field.entries] = np.sin(2.1e4 * phase**2)
        return vector


def node_positions(space: Any, normalise: bool = True) -> Array:
    """A point for each owned node of ``space`` that tells it from every other node."""
    mesh = space.mesh()
    if is_real(space):
        return np.zeros((int(space.comm.rank == 0), mesh.geometric_dimension))
    element = _scalar_element(space.ufl_element())
    position = fd.SpatialCoordinate(mesh)
    if element.sobolev_space != ufl.H1 and element.embedded_superdegree > 0:
        # Discontinuous nodes may coincide, so each is pulled towards the centre of its cell.
        centre = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(position)
        position = 0.75 * position + 0.25 * centre
    # On a periodic mesh a node has several positions, and the largest is the same for all ranks.
    is_periodic = mesh.coordinates.ufl_element().sobolev_space != ufl.H1
    options = {"access": fd.op2.MAX} if is_periodic else {}
    nodes = fd.assemble(fd.interpolate(position, fd.VectorFunctionSpace(mesh, element), **options))
    points = owned_entries(nodes).reshape(-1, mesh.geometric_dimension)
    if not normalise:
        return points
    low = np.min(space.comm.allgather(points.min(axis=0, initial=math.inf)), axis=0)
    high = np.max(space.comm.allgather(points.max(axis=0, initial=-math.inf)), axis=0)
    return np.asarray((points - low) / (np.max(high - low) or 1.0))


def _scalar_element(element: Any) -> Any:
    is_blocked = isinstance(element, fd.VectorElement | fd.TensorElement)
    return element.sub_elements[0] if is_blocked else element


def _is_nodal(element: Any) -> bool:
    if isinstance(element, fd.TensorProductElement):
        return all(_is_nodal(factor) for factor in element.factor_elements)
    return bool(element.family() in _NODAL_FAMILIES and element.degree() <= 1)


def _check_control(i: int, control: Any) -> None:
    if not isinstance(control, fd.Function):
        raise InputError(
            f"Control {i} is a {type(control).__name__}, but a control must be a Function. "
            'For one number, use Function(FunctionSpace(mesh, "R", 0)).'
        )
    for space in control.function_space():
        if not _is_nodal(element := _scalar_element(space.ufl_element())):
            raise InputError(
                f"Control {i} has the element {element}, whose nodal values do not bound it and "
                "whose lumped mass need not be positive. Use P1, Q1, DG0, DG1 or R, or vector or "
                "mixed spaces of them."
            )


def _lumped_mass(space: Any, measure: Any) -> Array:
    test = fd.TestFunction(space.collapse() if space.index is not None else space)
    integrand = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
    if measure is None:
        return owned_entries(fd.assemble(integrand * fd.dx))
    if not isinstance(measure, ufl.Measure | ufl.measure.MeasureSum):
        raise InputError(f"measure must be a UFL measure such as ds or dx(2), not {measure!r}.")
    kinds = {integral.integral_type() for integral in (integrand * measure).integrals()}
    if any(kind.startswith("interior_facet") for kind in kinds):
        integrand = fd.avg(integrand)
    form = integrand * measure
    if form.ufl_domains() != (space.mesh(),):
        raise InputError("The measure is on another mesh than its control. Use the control's mesh.")
    try:
        mass = owned_entries(fd.assemble(form))
    except (LookupError, ValueError) as error:
        raise InputError(f"The measure {measure} names no part of the mesh: {error}") from error
    largest = space.comm.allreduce(mass.max(initial=0.0), MPI.MAX)
    if largest <= 0:
        raise InputError(f"The measure {measure} is empty on this mesh. Check its marker.")
    if kinds != {"cell"}:
        mass[np.abs(mass) < 1e-13 * largest] = (
            0  # the rounding of basis functions that vanish there
        )
    if space.comm.allreduce(bool((mass < 0).any()), MPI.LOR):
        raise InputError(
            f"Some nodes of {space.ufl_element()} have negative mass on {measure}. "
            'Use P1, DG0, or DG1 with variant="equispaced".'
        )
    return mass
