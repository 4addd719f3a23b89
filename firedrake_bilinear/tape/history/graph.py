"""The two walks over a sequence of operations, be they blocks or steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
Ends = Callable[[T], Iterable[Any]]


def upstream(
    operations: Sequence[T], targets: Iterable[Any], reads: Ends[T], writes: Ends[T]
) -> list[T]:
    """The operations that ``targets`` are computed from, in order."""
    wanted, found = set(targets), []
    for operation in reversed(operations):
        if not wanted.isdisjoint(writes(operation)):
            wanted.update(reads(operation))
            found.append(operation)
    return found[::-1]


def downstream(
    operations: Sequence[T], sources: Iterable[Any], reads: Ends[T], writes: Ends[T]
) -> list[T]:
    """The operations whose results change with ``sources``, in order."""
    return upstream(operations[::-1], sources, writes, reads)[::-1]
