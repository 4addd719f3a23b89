"""The values that flow between the steps of the fast tape.

A value is a flat array of the entries that this rank owns. Numbers, Constants and
``R`` fields are repeated on every rank. No array is changed once it is stored, so
a snapshot is a reference and ``is`` tells whether a value has moved.
"""

from __future__ import annotations

import math
from numbers import Number
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat

from firedrake_bilinear.arrays import FIELDS, Array, Layout, add, is_real, read, repeat, write


class Variable:
    """One version of a quantity in the model, with its derivatives.

    ``None`` stands for a zero tangent, adjoint or second-order adjoint.
    """

    def __init__(self, like: Any = None, layout: Layout | None = None) -> None:
        self.like = like
        self.layout = layout
        self.active = False  # whether it depends on a control
        self.value: Any = None
        self.accepted: Any = None
        self.tangent: Array | None = None
        self.adjoint: Array | None = None
        self.second: Array | None = None

    @property
    def is_scalar(self) -> bool:
        return self.layout.is_scalar if self.layout else isinstance(self.like, Number)

    @property
    def size(self) -> int:
        return self.layout.size if self.layout else math.prod(getattr(self.like, "ufl_shape", ()))

    @property
    def is_numeric(self) -> bool:
        """Whether it has entries, unlike a mesh or a boundary condition."""
        return self.layout is not None or isinstance(self.like, Number | fd.Constant)

    def total(self, values: Array) -> float:
        return self.layout.sum(values) if self.layout else float(values.sum())

    def norm(self, values: Array) -> float:
        return math.sqrt(abs(self.total(values * values)))

    def add_adjoint(self, term: Array | None) -> None:
        self.adjoint = add(self.adjoint, term)

    def add_second(self, term: Array | None) -> None:
        self.second = add(self.second, term)

    def wrap(self, values: Array | None, dual: bool = False) -> Any:
        """A new Firedrake or pyadjoint object of this variable's kind."""
        if self.layout:
            field = fd.Function(self.layout.dual if dual else self.layout.space)
            return field if values is None else write(field, values)
        if isinstance(self.like, fd.Constant) and values is not None:
            return fd.Constant(values.reshape(self.like.ufl_shape))
        return AdjFloat(0.0 if values is None else values[0])

    def unwrap(self, item: Any) -> Any:
        """The entries of ``item``. Stock blocks let a number stand for a uniform field."""
        if item is None:
            return None
        if not self.layout:
            return read(item)
        if isinstance(item, FIELDS) and not is_real(item.function_space()):
            return read(item)
        return repeat(read(item), self.layout.size)
