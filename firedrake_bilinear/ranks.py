"""Doing something on one rank without leaving the others waiting when it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def on_root(comm: Any, action: Callable[[], T], refusal: Callable[[str], Exception]) -> T:
    """Run a file operation on rank 0. Every rank gets its result, or raises ``refusal(cause)``."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = action(), None
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            outcome = None, getattr(error, "strerror", None) or str(error)
    result, cause = comm.bcast(outcome)
    if cause is not None:
        raise refusal(cause)
    return result
