"""Moving a mesh, which fails if that turns a cell inside out."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_bilinear.arrays import Array, Layout
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate

from . import formulas
from .steps import PointwiseStep
from .variables import Variable


class Orientation:
    """That of each cell of ``mesh``, which is untangled at the coordinates ``at_rest``.

    A cell of a surface in space has no inside. One that is not affine is tested on a grid.
    """

    def __init__(self, mesh: Any, at_rest: Array) -> None:
        self.mesh, self._at_rest = mesh, at_rest
        self._signs: Any = None

    def check(self, coordinates: Array) -> None:
        if self.mesh.topological_dimension < self.mesh.geometric_dimension:
            return
        if self._signs is None:
            self._start(coordinates)
        if self._layout.sum(~(self._determinants(coordinates) * self._signs > 0)):
            raise EvaluationError("the mesh is tangled: a cell has turned inside out")

    def _start(self, coordinates: Array) -> None:
        mesh, X = self.mesh, fd.Function(self.mesh.coordinates.function_space())
        degree = 2 * X.ufl_element().embedded_superdegree
        degree = 0 if mesh.is_piecewise_linear_simplex_domain() else degree
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
        # The product does not depend on where the mesh stands.
        determinant = ufl.det(ufl.grad(X)) * ufl.JacobianDeterminant(mesh)
        self._template = InterpolationTemplate(determinant, [X], (), space, {})
        self._layout, signs = Layout(space), np.sign(self._determinants(self._at_rest))
        # A model may mirror its whole mesh.
        is_mirrored = self._layout.sum(signs * self._determinants(coordinates)) < 0
        self._signs = -signs if is_mirrored else signs

    def _determinants(self, coordinates: Array) -> Array:
        self._template.load([coordinates])
        return self._template.value()


class MeshStep(PointwiseStep):
    """Hands coordinates that depend on a control to the forms."""

    def __init__(self, orientation: Orientation, coordinates: Variable, output: Variable) -> None:
        super().__init__(formulas.of_sum(1), [coordinates], output)
        self.mesh, self._orientation = orientation.mesh, orientation

    def forward(self) -> None:
        self._orientation.check(self.inputs[0].value)
        super().forward()
