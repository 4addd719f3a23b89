"""The optima for a range of weights, with the misfit and the regulariser at each."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import InputError

from .path import Path


@dataclass(frozen=True)
class PathPoint:
    """The slopes are those of the logarithms, by that of the weight."""

    weight: float
    misfit: float
    regulariser: float  # what the weight multiplies
    misfit_slope: float
    regulariser_slope: float

    @property
    def position(self) -> float:
        return math.log(self.weight)


class Curve:
    """``points`` are sorted by weight. Each solve starts from the tangent at the nearest one."""

    def __init__(self, path: Path) -> None:
        self.path, self.points = path, list[PathPoint]()
        #: At each point with a regulariser, the power to which J has the weight.
        self.powers: list[float] = []
        self._tangents: dict[float, tuple[Array, Array]] = {}
        if path.space.sum(np.ones(path.space.size)) != self._copies:
            raise InputError("The weight must be one number: an AdjFloat, or a Function in R.")
        if not self.weight > 0:
            raise InputError(f"The weight must start above zero, not at {self.weight:g}.")

    @property
    def weight(self) -> float:
        """As the tape has it now."""
        return self.path.space.sum(self.path.parameters) / self._copies

    def move(self, position: float) -> None:
        """Solve for the weight exp(``position``)."""
        nearest = min(self._tangents, key=lambda known: abs(known - position))
        origin, tangent = self._tangents[nearest]
        weights = np.full(self.path.space.size, math.exp(position))
        self.path.move(weights, origin, (position - nearest) * tangent)

    def measure(self, rtol: float) -> PathPoint:
        """At the tape's weight, with a tangent of this relative error."""
        path, total = self.path, self.path.space.sum
        with path.joint() as joint:
            w, misfit = path.parameters, joint.quantity()
            by_z, by_weight = joint.of_quantity()
            term = total(w * joint.by_parameters())
            load, curvature = path.tangent(joint, w)
        if not misfit > 0:
            raise InputError(f"The misfit must be positive, but it is {misfit:g}.")
        tangent = path.response(load, rtol)
        # J has the weight to a power k, so that ``term`` is k wᵏ R.
        power = 1 + total(w * curvature) / term if term else 1.0
        self.powers += [power] if term else []
        point = PathPoint(
            weight=self.weight,
            misfit=misfit,
            regulariser=term / (power * self.weight**power) if power else math.nan,
            misfit_slope=(path.dot(by_z, tangent) + total(w * by_weight)) / misfit,
            regulariser_slope=path.dot(load, tangent) / term if term else 0.0,
        )
        self._tangents[point.position] = path.z, tangent
        others = (known for known in self.points if known.weight != point.weight)
        self.points = sorted([*others, point], key=lambda known: known.weight)
        return point

    @property
    def _copies(self) -> Any:
        """Members of an ensemble that have their own controls each have the weight too."""
        team = self.path.space.team
        return 1 if team.shares_controls else team.members.size
