"""Moving a mesh, which fails if that turns a cell inside out."""

from __future__ import annotations

from firedrake_bilinear.tape.history.meshes import Orientation

from . import formulas
from .steps import PointwiseStep
from .variables import Variable


class MeshStep(PointwiseStep):
    """Hands coordinates that depend on a control to the forms."""

    def __init__(self, orientation: Orientation, coordinates: Variable, output: Variable) -> None:
        super().__init__(formulas.of_sum(1), [coordinates], output)
        self.mesh, self._orientation = orientation.mesh, orientation

    def forward(self) -> None:
        self._orientation.check(self.inputs[0].value)
        super().forward()

    def collapse(self) -> str | None:
        return self._orientation.collapse(self.inputs[0].value)
