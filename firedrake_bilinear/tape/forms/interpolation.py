"""Interpolation, with the exact transpose of what Firedrake computes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from firedrake_bilinear.arrays import Array, Layout, Mask, is_real, read, write

from .pull_back import interpolated_on_moved_mesh
from .slot import Slot, as_coefficient
from .templates import Kernel, Template, nothing

#: Operators whose value may jump between cells although their operands do not.
_JUMPING = (ufl.classes.Grad, ufl.classes.GeometricCellQuantity, ufl.classes.GeometricFacetQuantity)


class InterpolationTemplate(Template):
    """g is an expression interpolated into ``space``, and zero at nodes that it does not reach.

    ``options`` are the keywords of ``interpolate`` that say which nodes those are.
    """

    def __init__(
        self,
        expression: Any,
        inputs: Sequence[Any],
        active: Sequence[int],
        space: Any,
        options: Mapping[str, Any],
    ) -> None:
        self.space, self._options = space, dict(options)
        expression = interpolated_on_moved_mesh(expression, space, inputs)
        self._mesh = next(iter(extract_domains(expression)), space[0].mesh())
        self._needs_cells = is_multivalued(expression, space)
        super().__init__(expression, inputs, active)

    @cached_property
    def reached(self) -> Mask:
        """The entries that the interpolation writes."""
        target = write(fd.Function(self.space), np.full(Layout(self.space).size, np.nan))
        one = fd.Function(fd.FunctionSpace(self._mesh, "DG", 0)).assign(1.0)
        ones = ufl.as_tensor(np.ones(self.space.value_shape)) if self.space.value_shape else 1.0
        fd.assemble(fd.interpolate(one * ones, self.space, **self._options), tensor=target)
        return ~np.isnan(read(target))

    @property
    def has_matrix(self) -> bool:
        """Whether Firedrake can assemble its derivatives, and gets what the function computes."""
        is_whole = not (self._needs_cells or self._options) and len(self.space) == 1
        mesh = self.space.mesh() if is_whole else None
        return is_whole and self._mesh in (mesh, getattr(mesh, "_parent_mesh", None))

    def _as_matrix(self, derivative: Any) -> Any:
        return None if derivative is None else fd.interpolate(derivative, self.space)

    def _differentiable(self, terminal: Any, expression: Any) -> Any:
        return as_coefficient(terminal, self._mesh)

    def _new_weight(self) -> Slot:
        return Slot(fd.Cofunction(self.space.dual()))

    def _gradient(self, i: int, weight: Slot) -> Any:
        # The weight joins in _dual, as the target of an adjoint interpolation.
        return self._derivative(self.expression, i)

    def _primal(self, expression: Any) -> Kernel:
        if self._is_sampling and expression is not None:
            return lambda: self._sampling.apply(read(expression))
        return (
            nothing if expression is None else _Interpolation(expression, self.space, self._options)
        )

    @cached_property
    def _is_sampling(self) -> bool:
        """Whether it reads one Function at a cloud of points, which is a small sparse matrix."""
        source = (
            self.expression.function_space() if isinstance(self.expression, fd.Function) else ()
        )
        is_plain = len(source) == 1 and not is_real(source)
        return is_plain and self.has_matrix and self.space.mesh() is not self._mesh

    @cached_property
    def _sampling(self) -> _Matrix:
        trial = fd.TrialFunction(self.expression.function_space())
        return _Matrix(fd.assemble(fd.interpolate(trial, self.space), mat_type="aij").petscmat)

    def _dual(self, *terms: tuple[Any, Slot]) -> Kernel:
        parts = [self._transposed(e, weight.placeholder) for e, weight in terms if e is not None]
        return (lambda: sum(part() for part in parts)) if parts else nothing

    def _transposed(self, expression: Any, weight: Any) -> Kernel:
        if self._is_sampling:
            return lambda: self._sampling.apply(read(weight), transpose=True)
        if not self._needs_cells:
            return _Interpolation(expression, weight, self._options)
        # Firedrake's adjoint averages over the cells at a node, where the last one wrote it.
        by_cell = fd.Cofunction(self._broken.dual())
        transposed = _Interpolation(expression, by_cell, self._options)

        def run() -> Array:
            entries, origins = np.zeros(Layout(self._broken).size), self._origins
            entries[origins[origins >= 0]] = read(weight)[origins >= 0]
            write(by_cell, entries)
            return transposed()

        return run

    @cached_property
    def _broken(self) -> Any:
        parts = [V.broken_space() for V in self.space]
        return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def _origins(self) -> Any:
        """For each entry, the entry of the broken space that is written to it last, or −1."""
        numbers = write(fd.Function(self._broken), np.arange(1.0, Layout(self._broken).size + 1))
        options = {**self._options, "subset": self._cells()}
        return np.rint(_Interpolation(numbers, self.space, options)()).astype(int) - 1

    def _cells(self) -> Any:
        """Those that the interpolation visits, which for a source on a submesh are not all."""
        interpolator = fd.get_interpolator(
            fd.interpolate(self.expression, self.space, **self._options)
        )
        return interpolator.subset


def is_multivalued(expression: Any, space: Any) -> bool:
    """Whether neighbouring cells can give different values to a node of ``space``."""
    family = space[0].mesh().submesh_ancestors[-1]
    if any(mesh.submesh_ancestors[-1] is not family for mesh in extract_domains(expression)):
        return False  # between unrelated meshes each node is looked up in one cell
    if all(is_real(V) or V.finat_element.is_dg() for V in space):
        return False
    for node in unique_pre_traversal(expand_derivatives(expression)):
        if isinstance(node, ufl.classes.FormArgument):
            if not all(is_real(V) or V.ufl_element() in ufl.H1 for V in node.function_space()):
                return True
        elif isinstance(node, ufl.SpatialCoordinate):  # which jumps on a periodic mesh
            if extract_domains(node)[0].ufl_coordinate_element() not in ufl.H1:
                return True
        elif isinstance(node, _JUMPING):
            return True
    return False


class _Matrix:
    def __init__(self, matrix: Any) -> None:
        self._matrix, self._vectors = matrix, matrix.createVecs()

    def apply(self, x: Array, transpose: bool = False) -> Array:
        source, image = self._vectors[::-1] if transpose else self._vectors
        source.array[:] = x
        (self._matrix.multTranspose if transpose else self._matrix.mult)(source, image)
        return image.array_r.copy()


class _Interpolation:
    def __init__(self, expression: Any, target: Any, options: Mapping[str, Any]) -> None:
        self._interpolate = fd.interpolate(expression, target, **options)

    @cached_property
    def _run(self) -> Kernel:
        return fd.get_interpolator(self._interpolate)._get_callable()

    def __call__(self) -> Array:
        return read(self._run())
