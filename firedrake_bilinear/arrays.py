"""Firedrake's fields and numbers as flat arrays of the entries that this rank owns."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
FIELDS = (fd.Function, fd.Cofunction)


def is_real(space: Any) -> bool:
    return bool(space.ufl_element().family() == "Real")


def owned_entries(function: Any) -> Array:
    """The entries in PETSc's layout, where an ``R`` value lies on rank 0 alone."""
    with function.dat.vec_ro as vec:
        return np.array(vec.array_r)


def read(item: Any) -> Array:
    """Copy the entries of a field, a Constant, a number or an array.

    Numbers, Constants and ``R`` fields are repeated on every rank.
    """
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


def own_storage(item: Any) -> Array | None:
    """The very entries of a field or a Constant, if they are one array and have no halo.

    Going through PyOP2 for each access costs as much as a small kernel.
    """
    is_alone = isinstance(item, fd.Constant) or (item.comm.size == 1 and len(item.dat) == 1)
    return item.dat.data.reshape(-1) if is_alone else None


def repeat(values: Array, size: int) -> Array:
    """``np.resize``, which is a hundred times slower when it repeats a few entries many times."""
    return np.tile(values, -(-size // max(values.size, 1)))[:size]


def compact(values: Array) -> Array:
    """If all entries are equal, a view that takes no memory and cannot be written to."""
    is_uniform = values.size and np.all(values == values[0])
    return np.broadcast_to(values[0], values.shape) if is_uniform else values


def add(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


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
        if self.comm.size == 1:
            return float(total)
        if self.comm.rank > 0:
            total -= sum(values[part].sum() for part in self.repeated)
        return float(self.comm.allreduce(total))

    def norm(self, values: Array) -> float:
        return math.sqrt(abs(self.sum(values * values)))
