"""The projection onto the bounds in a metric that couples the nodes: an obstacle problem."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.space import ControlSpace


class Operator(Protocol):
    """A positive definite map from steps to gradients."""

    #: Whether ``solve`` is exact on any nodes, and not only on all.
    solves_on_masks: bool

    @property
    def nu(self) -> Array:
        """Its diagonal, or numbers of that size."""

    def apply(self, v: Array) -> Array: ...

    def solve(self, b: Array, nodes: Mask) -> Array:
        """The inverse of its block on ``nodes``, for a vector or for each row of a matrix."""

    def next_sets(self, box: Box, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        """Better masks than the node-by-node rule gives at ``x``, for ``scale`` times this."""


class Projection(NamedTuple):
    control: Array  # within the bounds
    sets: Sets
    is_settled: bool = True


class ObstacleProblem:
    """Minimise ⟨∇J, x − u⟩ + ½⟨x − u, P(x − u)⟩ + γ‖x‖₁ within the bounds."""

    #: It is settled once new masks move it by less than this share of its length.
    settled = 0.05
    #: New masks by the primal-dual rule, which is quick but can cycle, and then by descent.
    primal_dual_steps, descent_steps = 8, 30
    #: A descent step is shortened by this factor, at most that often.
    shorter, max_shortenings = 0.25, 20

    def __init__(
        self, operator: Operator, space: ControlSpace, box: Box, u: Array, gradient: Array
    ) -> None:
        self._operator, self._space, self._box = operator, space, box
        self._u, self._gradient = u, gradient

    def solve(self, sets: Sets | None = None) -> Projection:
        """``sets`` are the masks to start from."""
        operator, space, box = self._operator, self._space, self._box
        nu, x, slope = operator.nu, self._u, self._gradient
        if sets is None or not operator.solves_on_masks:
            sets = box.sets(x - slope / nu, nu)
        for _ in range(self.primal_dual_steps):
            previous, before = x, slope
            x = self._on_face(sets)
            if not operator.solves_on_masks and space.any(~sets.inactive):
                return Projection(box.nearest(x, sets), sets, is_settled=False)
            slope = self._slope(x)
            plain = box.without_jumps(sets, box.sets(x - slope / nu, nu))
            moved, length = (
                space.dot(x - previous, slope - before),
                space.dot(x - self._u, slope - self._gradient),
            )
            if not space.any(plain.differs_from(sets)):
                return Projection(box.nearest(x, sets), sets)
            if moved < self.settled**2 * length:
                break
            bold = operator.next_sets(box, x, slope)
            sets = bold if bold and space.any(bold.differs_from(sets)) else plain
        return self._descend(min(box.nearest(x, sets), box.project(self._u), key=self._value))

    def _descend(self, x: Array) -> Projection:
        """Projected Newton steps from ``x``, each of which lowers the cost."""
        box, value = self._box, self._value(x)
        for _ in range(self.descent_steps):
            sets = box.binding(x, self._slope(x))
            step = self._on_face(sets) - x
            for count in range(self.max_shortenings):
                trial = box.nearest(x + self.shorter**count * step, sets)
                if (gain := value - self._value(trial)) > 0:
                    break
            else:
                return Projection(x, sets)
            x, value = trial, value - gain
            length = self._space.dot(x - self._u, self._operator.apply(x - self._u))
            if not count and 2 * gain < self.settled**2 * length:
                return Projection(x, box.binding(x, self._slope(x)))
        return Projection(x, box.binding(x, self._slope(x)), is_settled=False)

    def _on_face(self, sets: Sets) -> Array:
        x = np.where(sets.inactive, self._u, sets.value)
        return x - self._operator.solve(self._slope(x) + sets.slope, sets.inactive)

    def _slope(self, x: Array) -> Array:
        return self._gradient + self._operator.apply(x - self._u)

    def _value(self, x: Array) -> float:
        smooth = (x - self._u) * (self._gradient + self._slope(x)) / 2
        nonsmooth = self._box.l1_weight * (np.abs(x) - np.abs(self._u))
        return self._space.sum(self._space.mass * (smooth + nonsmooth))
