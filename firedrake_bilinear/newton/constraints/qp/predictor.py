"""Solving the convex QP exactly, which predicts the active set of the model.

Primal-dual active-set steps end at once from good masks, but may wander from poor ones. An
interior-point method then finds better ones, however degenerate the QP is.
"""

from __future__ import annotations

import math

import numpy as np

from firedrake_bilinear.arrays import Array

from .convex import ConvexQP, Face, ModelPoint
from .interior_point import InteriorPoint


class Predictor:
    #: Relative to the step, a node or a constraint may be this far on the wrong side.
    tolerance = 1e-9
    #: Active-set steps are given up when their changes have failed to fall this many times.
    max_setbacks = 2
    #: So few changes may be the error of a solve.
    few_changes = 8

    def __init__(self, qp: ConvexQP) -> None:
        self._qp = qp

    def solve(self, face: Face) -> tuple[ModelPoint, Face]:
        """The minimiser and its active set, of which ``face`` is a guess.

        The KKT system is left factorised for that active set.
        """
        qp = self._qp
        if found := self._settle(face):
            return found
        method = InteriorPoint(qp)
        for face in method.faces():
            if found := self._settle(face):
                return found
        self._on_face(face)
        x = np.where(face.sets.inactive, qp.box.nearest(method.x, face.sets), face.sets.value)
        return qp.point(x, self._signed(face, method.y)), face

    def _settle(self, face: Face) -> tuple[ModelPoint, Face] | None:
        """Primal-dual active-set steps, for as long as they make fewer and fewer changes."""
        qp, fewest, setbacks = self._qp, math.inf, 0
        while setbacks < self.max_setbacks:
            d, y = self._on_face(face)
            for _ in range(2):  # the second pass refines the first, where that may tell
                d, y = self._corrected(face, d, y)
                x = np.where(face.sets.inactive, qp.at.x + d, face.sets.value)
                following, changes = self._next_face(face, x, y)
                if changes > self.few_changes:
                    break
            if not changes:
                return qp.point(qp.box.nearest(x, face.sets), self._signed(face, y)), face
            face, fewest, setbacks = following, min(fewest, changes), setbacks + (changes >= fewest)
        return None

    def _on_face(self, face: Face) -> tuple[Array, Array]:
        """Factorise for ``face``, and return a step and multipliers that have its zeros."""
        qp = self._qp
        sets, is_held = face.sets, face.sides != 0
        compliance = np.where(is_held, 1 / qp.penalty.weights, np.inf)
        qp.kkt.factorise(np.where(sets.inactive, 0.0, np.inf), compliance)
        return np.where(sets.inactive, 0.0, sets.value - qp.at.x), qp.at.multipliers * is_held

    def _corrected(self, face: Face, d: Array, y: Array) -> tuple[Array, Array]:
        qp = self._qp
        gaps = qp.penalty.gaps(face.sides) + qp.excess(d, y)
        dx, dy = qp.kkt.solve(-(qp.gradient(d, y) + face.sets.slope), -gaps)
        return d + dx, y + dy

    def _next_face(self, face: Face, x: Array, y: Array) -> tuple[Face, float]:
        """With the number of its changes that are more than rounding."""
        qp = self._qp
        (sets, sides), box, penalty = face, qp.box, qp.penalty
        space, limits, nu, d = qp.kkt.space, qp.kkt.limits, qp.kkt.nu, x - qp.at.x
        is_resting = ~sets.inactive & (box.lower < box.upper)
        gradient = qp.gradient(d, y) if space.any(is_resting) else -sets.slope
        q = x - np.where(sets.inactive, -sets.slope, gradient) / nu
        new_sets = box.without_jumps(sets, box.sets(q, nu))
        sizes = space.max_by_field(self.tolerance * abs(x - qp.origin) + 4 * np.spacing(abs(x)))
        is_moved = new_sets.differs_from(sets) & ~(
            abs(x - box.prox(q, nu)) <= space.spread_fields(sizes)
        )

        z = qp.slopes(d)
        pulls = penalty.multipliers(z)
        is_pulling = abs(pulls) > self.tolerance * penalty.weights * limits.largest(z)[limits.group]
        is_wrong = ~(sides * y >= -self.tolerance * limits.largest(y - qp.first)[limits.group])
        is_changed = np.where(sides == 0, is_pulling, is_wrong & (penalty.above < penalty.below))
        new_sides = np.where(is_changed, np.sign(pulls) * (sides == 0), sides)
        return Face(new_sets, new_sides), space.sum(is_moved) + limits.count(is_changed)

    def _signed(self, face: Face, y: Array) -> Array:
        """Without the multipliers that point away from their limits."""
        return y * ((face.sides * y > 0) | (self._qp.penalty.above == self._qp.penalty.below))
