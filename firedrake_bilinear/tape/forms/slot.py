"""The placeholders on which shared forms are written."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array, own_storage, write


class Slot:
    """A placeholder in a compiled form, filled only when its value changes."""

    def __init__(self, placeholder: Any) -> None:
        self.placeholder = placeholder
        self.values: Array | None = None
        self._storage = own_storage(placeholder)

    @classmethod
    def like(cls, terminal: Any) -> Slot:
        if isinstance(terminal, fd.Constant):
            return cls(fd.Constant(np.zeros(terminal.ufl_shape)))
        return cls(fd.Function(terminal.function_space()))

    def load(self, values: Array | None) -> None:
        if values is self.values:
            return
        if self._storage is not None:
            self._storage[:] = 0 if values is None else values
        elif values is None:
            self.placeholder.zero()
        else:
            write(self.placeholder, values)
        self.values = values


def as_coefficient(terminal: Any, mesh: Any) -> Any:
    """UFL differentiates only by Functions, so a Constant that a control moves becomes one."""
    if isinstance(terminal, fd.Constant):
        return fd.Function(fd.FunctionSpace(mesh, "R", 0))
    return terminal
