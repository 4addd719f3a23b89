"""Functions that share their memory: subfunctions, components and views."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import FIELDS


def buffers(item: Any) -> list[int]:
    """An identity for each array that holds entries of ``item``."""
    if not isinstance(item, FIELDS):
        return [id(item)]
    return [id(_whole(dat)) for dat in item.dat]


def overlaps(first: Any, second: Any) -> bool:
    return any(_share(a, b) for a in first.dat for b in second.dat)


def covers(writer: Any, reader: Any) -> bool:
    """Whether ``writer`` holds every entry of ``reader``."""
    return all(
        any(_share(w, r) and _component(w) in (None, _component(r)) for w in writer.dat)
        for r in reader.dat
    )


def shared_entries(writer: Any, reader: Any) -> tuple[Any, Any]:
    """The positions, in each one's flat array, of the entries that both hold."""
    source, target = [], []
    for written, start, here in _addresses(writer):
        for seen, offset, there in _addresses(reader):
            if _share(written, seen):
                _, i, j = np.intersect1d(here, there, assume_unique=True, return_indices=True)
                source.append(start + i)
                target.append(offset + j)
    return np.concatenate(source), np.concatenate(target)


def _addresses(field: Any) -> Iterator[tuple[Any, int, Any]]:
    start = 0
    for dat in field.dat:
        data, component = _whole(dat).data_ro, _component(dat)
        entries = np.arange(data.size).reshape(data.shape)
        entries = entries if component is None else entries[(slice(None), *component)]
        yield dat, start, entries.ravel()
        start += entries.size


def _whole(dat: Any) -> Any:
    return getattr(dat, "_parent", dat)


def _component(dat: Any) -> Any:
    return dat.index if hasattr(dat, "_parent") else None


def _share(first: Any, second: Any) -> bool:
    components = _component(first), _component(second)
    return _whole(first) is _whole(second) and (None in components or len(set(components)) == 1)
