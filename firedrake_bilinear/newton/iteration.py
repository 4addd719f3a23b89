"""The semismooth Newton iteration for F(u) = u − Proj(u − ∇J(u)/ν) = 0.

Each algorithm yields its iterates from u₀ on, and ends with one that is ``converged``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.metric import DiagonalMetric

from . import thresholds
from .inactive_system import InactiveSystem
from .objective import Objective
from .safeguard import Safeguard
from .stopping import Tolerance


class Stalled(Exception):
    """No step makes progress. The message says why, and what to try."""


@dataclass(frozen=True)
class Iterate:
    control: Array
    value: float  # with the L¹ cost
    gradient: Array
    residual: float
    tolerance: float = 0.0  # on the residual
    step: float | None = None  # δ of the step that led here
    cg_iterations: int = 0  # of that step
    safeguard: Safeguard = Safeguard()  # for the next step
    converged: bool = False


class Newton:
    """What the algorithms share."""

    SUCCESS = "the residual is within the tolerance"
    MEND = "Run check_tape"
    #: What the first evaluation asks of the tape.
    ACCURACY: dict[str, Any] = {"state": thresholds.ROUNDING}

    def __init__(self, objective: Objective, metric: DiagonalMetric, tolerance: float) -> None:
        self.objective, self.space, self.box = objective, objective.space, objective.box
        self.metric = metric
        self.tolerance = Tolerance(self.space, tolerance)
        self.system = InactiveSystem(self.space, metric.nu)

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        raise NotImplementedError

    def iterate(self, u: Array, value: float, gradient: Array) -> Iterate:
        step = u - self.metric.gradient_step(u, gradient)
        tolerance = self.tolerance.at(u, value, step, self.metric.tikhonov)
        return Iterate(u, value, gradient, self.space.norm(step), tolerance)

    def _accept(self, old: Iterate, new: Iterate) -> Iterate:
        self.objective.accept(new.gradient)
        step = self.space.norm(new.control - old.control) / max(1, self.space.norm(new.control))
        count, self.system.iterations = self.system.iterations, 0
        return replace(new, step=step, cg_iterations=count)
