"""What the parts share."""

from __future__ import annotations

import resource
import time
from collections.abc import Callable
from typing import Any, TypeVar

import firedrake as fd

T = TypeVar("T")
Rows = list[list[str]]
QUIET = {"quiet": True}


def timed(work: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    started = time.perf_counter()
    outcome = work(*arguments)
    return time.perf_counter() - started, outcome


def peak_memory() -> float:
    """In MiB, summed over the ranks."""
    return fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
