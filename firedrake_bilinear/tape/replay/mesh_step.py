"""Moving a mesh, which fails if that turns a cell inside out."""

from __future__ import annotations

from firedrake_bilinear.tape.history.meshes import Orientation

from . import formulas
from .steps import PointwiseStep
from .variables import Variable


class MeshStep(PointwiseStep):
    """Hands coordinates that depend on a control to the forms."""

    #: The share of its size at which a cell is what holds a solve back.
    collapsed = 1e-3

    def __init__(self, orientation: Orientation, coordinates: Variable, output: Variable) -> None:
        super().__init__(formulas.of_sum(1), [coordinates], output)
        self.mesh, self._orientation = orientation.mesh, orientation

    def forward(self) -> None:
        self._orientation.check(self.inputs[0].value)
        super().forward()

    def collapse(self) -> str | None:
        """In words, if a cell is about to turn inside out."""
        if (share := self._orientation.smallest_cell(self.inputs[0].value)) > self.collapsed:
            return None
        return (
            f"the mesh is tangled, or nearly: a cell has shrunk to {share:.0e} of its size. Add a "
            "term to J that keeps the mesh good, or make a new mesh of the shape so far"
        )
