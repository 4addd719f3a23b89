"""The semismooth Newton iteration for F(u) = u − Proj(u − ∇J(u)/ν) = 0.

Each algorithm yields its iterates from u₀ on, and ends with one that is ``converged``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.controls.metric.base import Metric

from . import thresholds
from .model.inactive_system import InactiveSystem
from .objective import Objective
from .safeguard import Safeguard
from .stopping import Tolerance


class Stalled(Exception):
    """No step makes progress. The message says why, and what to try."""


class Infeasible(Stalled):
    """No point meets the constraints. The latest iterate comes closest."""


@dataclass(frozen=True)
class Dual:
    """The constraints at an iterate."""

    values: Array
    multipliers: Array
    violation: float  # the largest, in the constraints' own units


@dataclass(frozen=True)
class Iterate:
    control: Array
    value: float  # with the L¹ cost
    gradient: Array
    sets: Sets
    residual: float
    tolerance: float = 0.0  # on the residual
    step: float | None = None  # δ of the step that led here
    cg_iterations: int = 0  # of that step
    safeguard: Safeguard = Safeguard()  # for the next step
    converged: bool = False
    dual: Dual | None = None


@dataclass(frozen=True)
class Geometry:
    """How a run measures: steps in ``metric``, and the residual in ``gauge``."""

    metric: Metric
    gauge: Metric
    #: How many directions of H to remember. With none, H is taken to be close to the metric.
    rank: int = 0
    #: How many gradients of single constrained nodes to keep.
    rows: int = 0
    #: The Hessian actions that finding the metric took.
    pairs: Sequence[tuple[Array, Array]] = ()


class Newton:
    """What the algorithms share."""

    SUCCESS = "the residual is within the tolerance"
    MEND = "Run check_tape"
    #: What the first evaluation asks of the tape.
    ACCURACY: dict[str, Any] = {"state": thresholds.ROUNDING}

    def __init__(self, objective: Objective, geometry: Geometry, tolerance: Tolerance) -> None:
        self.objective, self.space, self.box = objective, objective.space, objective.box
        self.metric, self.gauge = geometry.metric, geometry.gauge
        self.tolerance = tolerance
        self.system = InactiveSystem(self.space, self.metric.nu)

    def success(self, at: Iterate) -> str:
        is_early = at.tolerance < at.residual <= self.tolerance.enough
        return "the residual has fallen by relative_tolerance" if is_early else self.SUCCESS

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        raise NotImplementedError

    def iterate(self, u: Array, value: float, gradient: Array) -> Iterate:
        projection = self.gauge.project(u, gradient)
        step = u - projection.control
        tolerance = self.tolerance.at(u, value, step, self.gauge.tikhonov)
        return Iterate(u, value, gradient, projection.sets, self.space.norm(step), tolerance)

    def critical_subspace(self, nodes: Mask) -> Callable[[Array], Array]:
        """The orthogonal projection onto the steps that move only ``nodes``, and no constraint."""
        return lambda v: v * nodes

    def preconditioner(self, nodes: Mask) -> Callable[[Array], Array] | None:
        """An approximate inverse of H on ``nodes``, if a multiple of the identity will not do."""
        return None

    def _accept(self, old: Iterate, new: Iterate) -> Iterate:
        self.objective.accept(new.gradient)
        step = self.space.norm(new.control - old.control) / max(1, self.space.norm(new.control))
        count, self.system.iterations = self.system.iterations, 0
        return replace(new, step=step, cg_iterations=count)
