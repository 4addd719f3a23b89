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

    def differs_from(self, other: Sets) -> Mask:
        moved = np.where(self.inactive, self.slope != other.slope, self.value != other.value)
        return moved | (self.inactive != other.inactive)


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
        slope = self.l1_weight * np.sign(shrunk) if self.l1_weight.any() else self.l1_weight
        return Sets(inactive, self.project(shrunk), slope)

    def are_free(self, x: Array) -> Mask:
        """The nodes that are at no bound, and at no kink of the L¹ cost."""
        return (self.lower < x) & (x < self.upper) & ((x != 0) | (self.l1_weight == 0))

    def binding(self, x: Array, gradient: Array) -> Sets:
        """The masks at ``x``: a node is active if it rests where no move would lower the cost."""
        weight = self.l1_weight
        rises = (x < self.upper) & (gradient + np.where(x >= 0, weight, -weight) < 0)
        falls = (x > self.lower) & (gradient + np.where(x > 0, weight, -weight) > 0)
        rests = (x == self.lower) | (x == self.upper) | ((x == 0) & (weight > 0))
        side = np.where(x != 0, np.sign(x), np.where(rises, 1.0, -1.0))
        return Sets(~rests | rises | falls, x, weight * side)

    def without_jumps(self, old: Sets, new: Sets) -> Sets:
        """Let each node move only to a neighbouring set.

        For small ν the plain update can throw nodes from one bound to the other and back.
        Here a node leaves a bound by becoming inactive, and changes sign by way of zero.
        """
        released = ~old.inactive & (new.value != old.value)
        if not self.l1_weight.any():
            return Sets(new.inactive | released, new.value, new.slope)
        side = np.where(old.value == 0, np.sign(new.value), np.sign(old.value))
        crossing = old.inactive & (old.slope * new.slope < 0) & (self.lower < 0) & (self.upper > 0)
        return Sets(
            inactive=(new.inactive | released) & ~crossing,
            value=np.where(crossing, 0.0, new.value),
            slope=np.where(released, self.l1_weight * side, new.slope),
        )

    def nearest(self, x: Array, sets: Sets) -> Array:
        """``x`` within the bounds, and on the side of zero on which ``sets`` have each node."""
        return self.project(np.where(sets.inactive & (x * sets.slope < 0), 0.0, x))

    def _shrink(self, q: Array, nu: Array) -> Array:
        if not self.l1_weight.any():
            return q
        threshold = self.l1_weight / nu
        return q - np.minimum(np.maximum(q, -threshold), threshold)
