"""The tolerance on the residual, whatever the units of the control, of J and of the domain."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.space import ControlSpace

from . import thresholds


class Tolerance:
    """``absolute`` holds as it stands for a control of order one, and otherwise as a ratio.

    A residual of ``enough`` ends the run too, for users who stop early on purpose.
    """

    def __init__(self, space: ControlSpace, absolute: float) -> None:
        self._space, self.absolute, self.enough = space, absolute, 0.0
        self._volumes = space.volumes
        self._floors = np.zeros(len(space.fields))

    def at(self, u: Array, value: float, step: Array, tikhonov: Sequence[float]) -> float:
        """The norm that the gradient step ``step`` from ``u`` must not exceed."""
        space, given = self._space, self.absolute
        # On a small domain every L² norm is small, and the tolerance must not come for free.
        plain = given * min(1.0, math.sqrt(space.volume))
        norms = self._units(u, value, np.asarray(tikhonov)) * math.sqrt(space.volume)
        # A tolerance that is tighter, or looser, than the default may allow for the units already.
        small = np.minimum(plain, max(given, thresholds.TIGHTEST_RATIO) * norms)
        large = np.maximum(plain, min(given, thresholds.LOOSEST_RATIO) * norms)
        least, most = (plain / given * limit for limit in thresholds.ORDER_ONE)
        allowed = np.where(norms < least, small, np.where(norms > most, large, plain))
        squares = space.sum_by_field(space.mass * step**2)
        if not squares.any() or np.ptp(allowed) == 0 or not allowed.all():
            return float(allowed.min())
        return math.sqrt(squares.sum() / np.sum(squares / allowed**2))

    def of_constraints(self, sizes: Array) -> Array:
        """The violation that is allowed in quantities of these sizes."""
        sizes = np.where(sizes > 0, sizes, 1.0)
        small = np.minimum(self.absolute, self.absolute * sizes / thresholds.ORDER_ONE[0])
        return np.maximum(small, thresholds.CONSTRAINT_ROUNDING * sizes)

    def _units(self, u: Array, value: float, nu: Array) -> Array:
        """The typical value of each field."""
        space, volumes = self._space, self._volumes
        own = np.sqrt(space.sum_by_field(space.mass * u**2) / volumes)
        # A field that costs little beside the others need not have digits of its own.
        shared = np.sqrt(np.sum(nu * volumes * own**2) / (nu * space.volume))
        # A control that is zero has a size only through where it has been, and through J.
        self._floors = np.maximum(self._floors, thresholds.SHARE_OF_LARGEST * own)
        unseen = thresholds.SHARE_OF_VALUE * np.sqrt(abs(value) / (nu * space.volume))
        return np.maximum.reduce([own, np.minimum(shared, own.max()), self._floors, unseen])
