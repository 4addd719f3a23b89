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
import numpy as np
from pyadjoint import AdjFloat

from firedrake_bilinear.controls.space import Array, is_real
from firedrake_bilinear.errors import InputError

FIELDS = (fd.Function, fd.Cofunction)


class Unrecognised(InputError):
    """The tape holds something that the fast path cannot be trusted with."""


def read(item: Any) -> Array:
    """Copy the entries of a field, a Constant, a number or an array."""
    if isinstance(item, FIELDS):
        return np.concatenate([dat.data_ro.ravel() for dat in item.dat], dtype=float)
    if isinstance(item, fd.Constant):
        item = item.values()
    return np.array(item, dtype=float).ravel()


def write(item: Any, values: Array) -> Any:
    """Set the entries of a field or a Constant, and return it."""
    if isinstance(item, fd.Constant):
        return item.assign(values.reshape(item.ufl_shape))
    start = 0
    for dat in item.dat:
        data = dat.data_wo
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return item


class Layout:
    """Where the entries of a function space lie in a flat array."""

    def __init__(self, space: Any) -> None:
        self.space, self.dual = space, space.dual()
        self.comm = space.comm
        sizes = [V.block_size * (1 if is_real(V) else V.dof_dset.size) for V in space]
        self.size = sum(sizes)
        ends = np.cumsum(sizes)
        self.fields = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.repeated = [part for part, V in zip(self.fields, space, strict=True) if is_real(V)]
        self.is_scalar = len(self.fields) == len(self.repeated) == self.size == 1

    def sum(self, values: Array) -> float:
        """The sum over all ranks, with each repeated entry counted once."""
        total = values.sum()
        if self.comm.rank > 0:
            total -= sum(values[part].sum() for part in self.repeated)
        return float(self.comm.allreduce(total))

    def norm(self, values: Array) -> float:
        return math.sqrt(abs(self.sum(values * values)))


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

    def unwrap(self, item: Any) -> Array | None:
        """The entries of ``item``. Stock blocks let a number stand for a uniform field."""
        if item is None:
            return None
        if not self.layout:
            return read(item)
        if isinstance(item, FIELDS) and not is_real(item.function_space()):
            return read(item)
        return repeat(read(item), self.layout.size)


def repeat(values: Array, size: int) -> Array:
    """``np.resize``, which is a hundred times slower when it repeats a few entries many times."""
    return np.tile(values, -(-size // values.size))[:size]


def add(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


class Slot:
    """A placeholder in a compiled form, filled only when its value changes."""

    def __init__(self, placeholder: Any) -> None:
        self.placeholder = placeholder
        self._values: Array | None = None

    @classmethod
    def like(cls, terminal: Any) -> Slot:
        if isinstance(terminal, fd.Constant):
            return cls(fd.Constant(np.zeros(terminal.ufl_shape)))
        return cls(fd.Function(terminal.function_space()))

    def load(self, values: Array | None) -> None:
        if values is self._values:
            return
        if values is None:
            self.placeholder.zero()
        else:
            write(self.placeholder, values)
        self._values = values
