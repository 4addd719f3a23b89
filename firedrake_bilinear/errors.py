"""The exceptions that this package raises, and its warnings."""

from __future__ import annotations

import sys
import warnings
from typing import Any


class OptimisationError(Exception):
    """Base class of this package's errors. Each is raised on every rank."""


class InputError(OptimisationError, ValueError):
    """The problem or a parameter cannot be used as given."""


class CheckpointError(InputError):
    """The checkpoint cannot be read or written."""


class Unrecognised(InputError):
    """The tape holds something that the fast path cannot be trusted with."""


class NotConvergedError(OptimisationError, RuntimeError):
    """The solve ended short of its tolerance. ``result`` is the result so far."""

    def __init__(self, result: Any) -> None:
        super().__init__(result.reason)
        self.result = result


class InfeasibleError(NotConvergedError):
    """No point was found that meets the constraints. ``result`` holds the least infeasible."""


class VerificationError(NotConvergedError):
    """The model, run again at ``result.control``, is not what its tape computes."""


class WeightError(OptimisationError, RuntimeError):
    """No weight could be chosen. ``path`` has the points that were visited."""

    def __init__(self, reason: str, path: Any = ()) -> None:
        super().__init__(reason)
        self.path = path


class EvaluationError(OptimisationError, ArithmeticError):
    """The model has no value at a control: a solve diverged, or J is not finite."""


class BoundsAtNodesWarning(UserWarning):
    """The bounds hold at the nodes of a control, which do not bound its element."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of the user's script that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_INNER = ("firedrake_bilinear", "contextlib")
