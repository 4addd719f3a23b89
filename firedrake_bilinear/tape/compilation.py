"""Telling whoever waits that kernels are being compiled."""

from __future__ import annotations

import resource
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The processor time of child processes that shows a compiler at work. Asking its version is less.
COMPILER_SECONDS = 0.04

_listeners: ContextVar[list[Callable[[], None]]] = ContextVar("listeners")


@contextmanager
def on_first_compilation(listener: Callable[[], None]) -> Iterator[None]:
    token = _listeners.set([listener])
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def compiling() -> Iterator[None]:
    """Surrounds the first use of a kernel, which may or may not be in the cache."""
    before = _child_seconds()
    yield
    if (waiting := _listeners.get([])) and _child_seconds() - before > COMPILER_SECONDS:
        waiting.pop()()


def _child_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
