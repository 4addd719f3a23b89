"""The strictly convex QP that has the preconditioner B in the place of the Hessian."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets

from .kkt import KKTSystem


@dataclass(frozen=True)
class Penalty:
    """The augmented Lagrangian term ρ/2 dist(c + z + y/ρ, limits)² − y²/2ρ as a function of z.

    Its slope is the multiplier. The limits enter apart from z, lest ρ magnify the rounding of c.
    """

    above: Array  # c less its upper limit
    below: Array  # and less its lower one
    estimates: Array  # y
    weights: Array  # ρ

    def on(self, entries: Mask) -> Penalty:
        return replace(
            self,
            above=np.where(entries, self.above, -np.inf),
            below=np.where(entries, self.below, np.inf),
            estimates=self.estimates * entries,
        )

    def multipliers(self, z: Array) -> Array:
        high = self.estimates + self.weights * (self.above + z)
        low = self.estimates + self.weights * (self.below + z)
        return np.maximum(high, 0) + np.minimum(low, 0)

    def sides(self, y: Array) -> Array:
        """1 where the multipliers ``y`` hold an entry at its upper limit, and −1 at its lower."""
        sides = np.sign(y) * np.isfinite(np.where(y > 0, self.above, self.below))
        return np.where(self.above == self.below, 1.0, sides)

    def gaps(self, sides: Array) -> Array:
        return np.where(sides > 0, self.above, np.where(sides < 0, self.below, 0.0))

    def values(self, z: Array) -> Array:
        excess = np.clip(-self.estimates / self.weights, self.above + z, self.below + z)
        return excess * (self.estimates + self.weights * excess / 2)


class Face(NamedTuple):
    """The active set: the masks of the nodes, and the side at which each constraint is held."""

    sets: Sets
    sides: Array


@dataclass(frozen=True)
class ModelPoint:
    x: Array
    #: Of the smooth part, for the multipliers of the iterate.
    gradient: Array
    slopes: Array  # A (x − u)
    multipliers: Array


@dataclass(frozen=True)
class ConvexQP:
    """Minimise ⟨g, d⟩ + ½⟨d, B d⟩ with the L¹ cost and the ``penalty``, for a step d from ``at``.

    The gradient g includes Aᵀ ``first``. ``schur`` is how far a unit multiplier moves each entry.
    """

    kkt: KKTSystem
    box: Box
    penalty: Penalty
    first: Array
    schur: Array
    origin: Array  # u
    at: ModelPoint

    def gradient(self, d: Array, y: Array) -> Array:
        """Of its Lagrangian."""
        return self.at.gradient + self.kkt.apply(d) + self.kkt.transposed(y - self.first)

    def slopes(self, d: Array) -> Array:
        return self.at.slopes + self.kkt.applied(d)

    def excess(self, d: Array, y: Array) -> Array:
        """What the multipliers ``y`` leave of the slopes. It ends within the limits."""
        return self.slopes(d) - (y - self.penalty.estimates) / self.penalty.weights

    def point(self, x: Array, y: Array) -> ModelPoint:
        d = x - self.at.x
        return ModelPoint(x, self.at.gradient + self.kkt.apply(d), self.slopes(d), y)
