"""The nonsmooth part of the problem, node by node: the bounds and the L¹ cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firedrake_bilinear.arrays import Array, Mask


@dataclass(frozen=True)
class Sets:
    """A split of the nodes. ``value`` is where an active node is held.

    ``slope`` is the derivative of the L¹ cost at an inactive node.
    """

    inactive: Mask
    value: Array
    slope: Array


@dataclass(frozen=True)
class Box:
    lower: Array
    upper: Array
    l1_weight: Array

    def project(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def prox(self, q: Array, nu: Array) -> Array:
        """Soft-threshold by γ/ν, then project."""
        return self.project(self._shrink(q, nu))

    def sets(self, q: Array, nu: Array) -> Sets:
        """The inactive nodes are those where ``prox`` follows ``q``."""
        shrunk = self._shrink(q, nu)
        at_kink = (shrunk == 0) & (self.l1_weight > 0)
        inactive = (self.lower < shrunk) & (shrunk < self.upper) & ~at_kink
        return Sets(inactive, self.project(shrunk), self.l1_weight * np.sign(shrunk))

    def _shrink(self, q: Array, nu: Array) -> Array:
        if not self.l1_weight.any():
            return q
        threshold = self.l1_weight / nu
        return q - np.minimum(np.maximum(q, -threshold), threshold)
