"""Forms and expressions on a moved mesh, written on the mesh at rest.

The moved coordinates X become a coefficient like any other. With F = ∇X, a gradient gains F⁻¹ and
a measure det F, so derivatives by the shape need no rule of their own, and are exact to any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from tsfc.fem import needs_coordinate_mapping
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.apply_restrictions import apply_restrictions, default_restriction_map
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from firedrake_bilinear.errors import Unrecognised

from .quadrature import pinned

#: What lowering leaves of the geometry, apart from the Jacobian and the edges.
_OF_REFERENCE_CELL = (
    classes.CellCoordinate,
    classes.CellFacetJacobian,
    classes.CellOrientation,
    classes.FacetCoordinate,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceNormal,
)
_ON_AFFINE_CELLS = (classes.CellVolume, classes.FacetArea, classes.Circumradius)


class Position(fd.Function):
    """Among the inputs of a form or an expression, the coordinates to which its mesh has moved."""


def on_moved_mesh(form: Any, inputs: Sequence[Any], compiler: dict | None) -> Any:
    """``form``, or ``None``, where the positions among ``inputs`` are."""
    if form is None or not (motion := _Motion(inputs)).positions:
        return form
    form = expand_derivatives(pinned(form, compiler, even_if_exact=True))
    return ufl.Form(list(map(motion.integral, form.integrals())))


def interpolated_on_moved_mesh(expression: Any, space: Any, inputs: Sequence[Any]) -> Any:
    """What has the same entries in ``space`` at rest as ``expression`` has on the moved mesh."""
    if not (motion := _Motion(inputs)).positions:
        return expression
    expression = expand_derivatives(expression)
    if not _is_mapped(space):
        return map_expr_dag(motion, expression)
    pullback, mesh = _pullback(space), space.mesh()
    return pullback.apply(map_expr_dag(motion, pullback.apply_inverse(expression, mesh)), mesh)


def feels_geometry(expression: Any, space: Any) -> bool:
    """Whether its interpolation into ``space`` changes when the mesh moves."""
    return _is_mapped(space) or any(
        isinstance(node, classes.Grad | classes.GeometricQuantity)
        or (isinstance(node, classes.FormArgument) and _is_mapped(node.function_space()))
        for node in unique_pre_traversal(expand_derivatives(expression))
    )


class _Motion(MultiFunction):
    def __init__(self, inputs: Sequence[Any]) -> None:
        super().__init__()
        self.positions = {X.function_space().mesh(): X for X in inputs if isinstance(X, Position)}

    ufl_type = MultiFunction.reuse_if_untouched

    def integral(self, integral: Any) -> Any:
        mesh, kind = integral.ufl_domain(), integral.integral_type()
        if kind not in default_restriction_map:
            raise Unrecognised(f"an integral over a moving {kind}")
        integrand = integral.integrand()
        if side := default_restriction_map[kind]:
            # What is the same on both sides of a facet is computed from one of them.
            integrand = apply_restrictions(
                integrand, dict.fromkeys(extract_domains(integrand), side)
            )
        integrand = map_expr_dag(self, integrand)
        if mesh in self.positions and (kind == "cell" or mesh.topological_dimension > 1):
            stretch = self._stretch(mesh, kind)
            integrand = integrand * (stretch(side) if side else stretch)
        return integral.reconstruct(integrand=integrand)

    def grad(self, node: Any, operand: Any) -> Any:
        mesh = extract_domains(node)[0]
        if not any(domain in self.positions for domain in extract_domains(node)):
            return node
        if len(extract_domains(node)) > 1:
            raise Unrecognised("a mixed space lies on several meshes, of which one moves")
        if _is_flat(mesh):
            inverse = ufl.inv(self._gradient(mesh))
        else:
            inverse = ufl.Jacobian(mesh) * self.geometric_quantity(ufl.JacobianInverse(mesh))
        return ufl.dot(ufl.grad(operand), inverse)

    def form_argument(self, node: Any) -> Any:
        space = node.function_space()
        if not (_is_mapped(space) and any(V.mesh() in self.positions for V in space)):
            return node
        return map_expr_dag(self, _pullback(space).apply(classes.ReferenceValue(node)))

    def reference_value(self, node: Any) -> Any:
        (function,) = node.ufl_operands
        return _pullback(function.function_space()).apply_inverse(function)

    def geometric_quantity(self, node: Any) -> Any:
        (mesh,) = extract_domains(node)
        if mesh not in self.positions or isinstance(node, _OF_REFERENCE_CELL):
            return node
        if isinstance(node, ufl.SpatialCoordinate):
            return self.positions[mesh]
        if isinstance(node, ufl.Jacobian):
            return self._gradient(mesh) * node
        is_affine = mesh.is_piecewise_linear_simplex_domain()
        if is_affine and isinstance(node, classes.CellEdgeVectors | classes.FacetEdgeVectors):
            return node * self._gradient(mesh).T
        if is_affine or not isinstance(node, _ON_AFFINE_CELLS):
            lowered = apply_geometry_lowering(node, (ufl.Jacobian,))
            if lowered != node:
                return map_expr_dag(self, lowered)
        raise Unrecognised(f"a form reads the {type(node).__name__} of a moving mesh")

    def cell_avg(self, node: Any, operand: Any) -> Any:
        if not all(mesh.is_piecewise_linear_simplex_domain() for mesh in self.positions):
            raise Unrecognised("a form takes means over moving cells that are not affine")
        return self.reuse_if_untouched(node, operand)

    facet_avg = cell_avg

    def _gradient(self, mesh: Any) -> Any:
        return ufl.grad(self.positions[mesh])

    def _stretch(self, mesh: Any, kind: str) -> Any:
        """The moved measure of a cell or a facet, over that at rest."""
        if kind == "cell" and _is_flat(mesh):
            return abs(ufl.det(self._gradient(mesh)))
        frame = ufl.Jacobian(mesh) if kind == "cell" else classes.FacetJacobian(mesh)
        moved = self._gradient(mesh) * frame
        return ufl.sqrt(ufl.det(moved.T * moved) / ufl.det(frame.T * frame))


def _is_flat(mesh: Any) -> bool:
    return bool(mesh.topological_dimension == mesh.geometric_dimension)


def _is_mapped(space: Any) -> bool:
    """Whether the values of a Function depend on the cells' shapes, besides its entries."""
    return not space.ufl_element().pullback.is_identity or _has_mapped_basis(space)


def _has_mapped_basis(space: Any) -> bool:
    return any(needs_coordinate_mapping(V.ufl_element()) for V in space)


def _pullback(space: Any) -> Any:
    if _has_mapped_basis(space):
        raise Unrecognised(f"the basis of {space.ufl_element()} changes as its mesh moves")
    return space.ufl_element().pullback
