"""The tolerance on the residual, whatever the units of the control, of J and of the domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.space import ControlSpace

from .state import Ending, Iterate, LowRank, Point, Verdict


def within_tolerance(now: Iterate, previous: Point | None) -> Verdict | None:
    """The first-order part of the default stopping rule."""
    if now.point.residual <= now.point.tolerance:
        return Verdict(Ending.CONVERGED, "the residual is within the tolerance")
    if now.point.residual <= now.point.goal:
        return Verdict(Ending.CONVERGED, "the residual has fallen by relative_tolerance")
    return None


@dataclass(frozen=True)
class Tolerance:
    """``absolute`` holds as it stands for a control of order one, and otherwise as a ratio.

    The ``relative`` one is of the first residual, for users who stop early on purpose. If it
    ``follows_level``, it is tighter where the metric proves too stiff, and flatters the residual.
    """

    space: ControlSpace
    absolute: float
    relative: float
    follows_level: bool
    #: A metric that stands in for a hidden penalty may be far too stiff along a few directions.
    follows_softest: bool = False
    #: The share of the metric that H is known to have along a smooth vector.
    smooth: float = 1.0

    #: A control whose norm lies in this range, on a unit domain, is of order one.
    order_one: tuple[float, float] = (0.1, 100.0)
    #: Outside it the ratio lies within these limits.
    tightest_ratio: float = 1e-10
    loosest_ratio: float = 1e-8
    #: A control's least size: these shares of its largest so far, and of one that would double J.
    share_of_largest: float = 1e-3
    share_of_value: float = 1e-6
    least_tightening: float = 1e-2
    #: Under a hidden penalty the residual may stop at u's rounding, if that is within the leeway.
    rounding: float = 1e-13
    leeway: float = 1e3

    def tightened(self, tolerance: float, u: Array, known: LowRank) -> float:
        """By what is ``known`` of H relative to the metric."""
        level = min(max(known.level, self.least_tightening), 1.0) if self.follows_level else 1.0
        hidden = float(known.values.min(initial=1.0)) if self.follows_softest else self.smooth
        if hidden >= level:
            return level * tolerance
        rounding = min(self.rounding * self.space.norm(u), level * tolerance)
        return max(hidden * tolerance, min(rounding, self.leeway * hidden * tolerance))

    def sizes(self, u: Array, earlier: Sequence[float]) -> tuple[float, ...]:
        """The root mean square of each field, or that of an earlier iterate if it was larger."""
        return tuple(np.maximum(self._root_mean_squares(u), earlier or 0.0).tolist())

    def at(
        self, u: Array, value: float, step: Array, tikhonov: Sequence[float], sizes: Sequence[float]
    ) -> float:
        """The norm that the gradient step ``step`` from ``u`` must not exceed."""
        space, given = self.space, self.absolute
        # On a small domain every L² norm is small, and the tolerance must not come for free.
        plain = given * min(1.0, math.sqrt(space.volume))
        norms = self._units(u, value, np.asarray(tikhonov), np.asarray(sizes)) * math.sqrt(
            space.volume
        )
        # A tolerance that is tighter, or looser, than the default may allow for the units already.
        small = np.minimum(plain, max(given, self.tightest_ratio) * norms)
        large = np.maximum(plain, min(given, self.loosest_ratio) * norms)
        least, most = (plain / given * limit for limit in self.order_one)
        allowed = np.where(norms < least, small, np.where(norms > most, large, plain))
        squares = space.sum_by_field(space.mass * step**2)
        if not squares.any() or np.ptp(allowed) == 0 or not allowed.all():
            return float(allowed.min())
        return math.sqrt(squares.sum() / np.sum(squares / allowed**2))

    def _root_mean_squares(self, u: Array) -> Array:
        return np.sqrt(self.space.sum_by_field(self.space.mass * u**2) / self.space.volumes)

    def _units(self, u: Array, value: float, nu: Array, sizes: Array) -> Array:
        """The typical value of each field."""
        space, volumes, own = self.space, self.space.volumes, self._root_mean_squares(u)
        # A field that costs little beside the others need not have digits of its own.
        shared = np.sqrt(np.sum(nu * volumes * own**2) / (nu * space.volume))
        # A control that is zero has a size only through where it has been, and through J.
        floors = self.share_of_largest * sizes
        unseen = self.share_of_value * np.sqrt(abs(value) / (nu * space.volume))
        return np.maximum.reduce([own, np.minimum(shared, own.max()), floors, unseen])
