"""Mehrotra's predictor-corrector method for the convex QP.

Its variables v are three parts: p and q, where the step is p − q and the L¹ cost γ(p + q), and the
constraints' slacks t. Each has a lower and an upper side, which are the two rows of an array.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.controls.space import NO_LIMIT

from .convex import ConvexQP, Face

_SIGNS = np.array([[1.0], [-1.0]])


class _Direction(NamedTuple):
    v: Array
    y: Array
    slacks: Array
    duals: Array


class InteriorPoint:
    max_iterations = 60
    #: A step covers at most this share of the way to the boundary.
    to_boundary = 0.995
    #: A shorter one shows that the start was too near it for the multipliers that are to come.
    jammed = 0.1
    #: It then starts again, up to so many times, with products that are larger by this factor.
    max_restarts, widening = 3, 1e4
    #: The active set is worth a try once a step changes no more than this share of it.
    steady = 0.02
    #: The relative complementarity at which rounding has the last word. It goes with the square of
    #: the step, and the start may be as wide as the bounds.
    smallest_gap = 1e-28
    #: With less than this share of the first residuals left, a short step is no jam.
    solved = 1e-10

    def __init__(self, qp: ConvexQP) -> None:
        self._qp, self._space, self._limits = qp, qp.kkt.space, qp.kkt.limits
        box, penalty, x = qp.box, qp.penalty, qp.at.x
        ends, is_split = np.array([box.lower, box.upper]), box.l1_weight > 0
        p = np.where(is_split, np.maximum(ends, 0) - np.maximum(x, 0), ends - x)
        q = np.where(is_split, np.maximum(-ends[::-1], 0) - np.maximum(-x, 0), 0.0)
        bounds = np.hstack([p, q, [-penalty.below, -penalty.above]])
        self._is_free = bounds[0] < bounds[1]
        self._has = self._is_free & (abs(bounds) < NO_LIMIT / 2)
        self._is_limited = np.isfinite(penalty.above) | np.isfinite(penalty.below)
        self._bounds = np.where(self._has, bounds, 0.0)
        # The curvature that each variable meets.
        self._stiffness = np.concatenate([qp.kkt.nu, qp.kkt.nu, qp.kkt.softening / qp.schur])
        # Of each variable's product on the central path. So a number weighs as much as a whole
        # field, whatever the size of the domain.
        nodes, rows = (s.spread_fields(1 / s.volumes) for s in (self._space, self._limits.space))
        self._shares = np.concatenate([nodes, nodes, rows])
        self._ranges = bounds
        self._start(qp.at.multipliers)

    @property
    def x(self) -> Array:
        p, q, _ = self._parts(self._v)
        return self._qp.at.x + (p - q)

    def faces(self) -> Iterator[Face]:
        """Guesses of the active set. The last one belongs to the last point."""
        first, left = self._mean(self._slacks * self._duals), 1.0
        is_active = tried = self._has & (self._stiffness * self._slacks < self._duals)
        restarts, usual = 0, first
        for _ in range(self.max_iterations):
            slacks, duals, before = self._slacks, self._duals, is_active
            if not (length := self._step()):
                break
            left *= 1 - length
            is_jammed = length < self.jammed and left > self.solved
            if is_jammed and restarts < self.max_restarts:
                self._start(self._qp.penalty.multipliers(self._qp.at.slopes), self.widening * first)
                first, left, restarts = self._mean(self._slacks * self._duals), 1.0, restarts + 1
                continue
            # Tapia's indicator: of a slack and its multiplier, the one that vanishes falls faster.
            is_active = self._has & (self._slacks * duals < self._duals * slacks)
            gap = self._mean(self._slacks * self._duals)
            if max(left, gap / first) < self.smallest_gap:
                break
            is_steady = self._count(is_active != before) <= self.steady * self._count(is_active)
            # Far from the solution the indicator is steady too, and says nothing.
            is_near = length > 0.5 and left < self.steady and gap < usual
            if is_steady and is_near and self._count(is_active != tried):
                yield self._face(tried := is_active)
        yield self._face(is_active)

    def _start(self, largest: Array, least_gap: float = 0.0) -> None:
        """With slacks as long as a gradient step, and room for multipliers up to ``largest``."""
        qp, bounds = self._qp, self._ranges
        self._v = np.clip(np.concatenate([0 * qp.at.x, 0 * qp.at.x, qp.at.slopes]), *bounds)
        self.y = qp.at.multipliers
        prices, residual = self._residuals()
        steps = np.clip(self._v - prices / self._stiffness, *bounds) - self._v
        energies = abs(prices * steps)
        own = residual**2 * self._parts(self._stiffness)[2] + largest**2 / qp.penalty.weights
        energies[len(energies) - len(own) :] += own
        gap = self._sum(energies) / self._sum(self._shares) or np.finfo(float).tiny ** 0.5
        products = max(gap, least_gap) * self._shares
        reach = np.minimum(np.sqrt(products / self._stiffness), (bounds[1] - bounds[0]) / 2)
        self._slacks = np.where(self._has, np.maximum(self._distances(), reach), 1.0)
        self._duals = self._has * products / self._slacks
        self._lift()

    def _lift(self) -> None:
        """Move away from the boundary, by as much as the Newton step would cross it."""
        self._linearise()
        newton = self._direction(np.zeros_like(self._slacks))
        self._slacks = np.maximum(self._slacks, abs(self._slacks + newton.slacks))
        self._duals = np.maximum(self._duals, abs(self._duals + newton.duals))
        # No product may be far below the others.
        least = self.steady * self._mean(self._slacks * self._duals) * self._shares
        self._duals = self._has * np.maximum(self._duals, least / self._slacks)

    def _step(self) -> float:
        """Return its length."""
        slacks, duals = self._slacks, self._duals
        self._linearise()
        affine = self._direction(np.zeros_like(slacks))
        length, gap = min(self._room(affine), 1.0), self._mean(slacks * duals)
        reached = self._mean((slacks + length * affine.slacks) * (duals + length * affine.duals))
        if not gap > 0:
            return 0.0
        centre = gap * (reached / gap) ** 3 * self._shares
        step = self._direction(centre - length * affine.slacks * affine.duals)
        if not np.isfinite(self._sum(step.v)):
            return 0.0
        length = min(self.to_boundary * self._room(step), 1.0)
        self._v, self.y = self._v + length * step.v, self.y + length * step.y
        self._slacks, self._duals = slacks + length * step.slacks, duals + length * step.duals
        return length

    def _residuals(self) -> tuple[Array, Array]:
        """The Lagrangian's slope along each variable, and how far each slack t is off."""
        qp, (p, q, t) = self._qp, self._parts(self._v)
        gradient, weight = qp.gradient(p - q, self.y), qp.box.l1_weight
        prices = np.concatenate([weight + gradient, weight - gradient, -self.y])
        return prices, (qp.excess(p - q, self.y) - t) * self._is_limited

    def _linearise(self) -> None:
        """Eliminate the variables, which leaves a diagonal for the nodes and one for the rows."""
        self._prices, self._residual = self._residuals()
        barrier = (self._duals / self._slacks).sum(axis=0)
        self._give = self._is_free / (barrier + np.finfo(float).eps * self._stiffness)
        p, q, t = self._parts(self._give)
        shift = np.divide(1, p + q, out=np.full_like(p, np.inf), where=p + q > 0)
        compliance = np.where(self._is_limited, t + 1 / self._qp.penalty.weights, np.inf)
        self._qp.kkt.factorise(shift, compliance)

    def _direction(self, products: Array) -> _Direction:
        """Newton's, towards these ``products`` of the slacks and their multipliers."""
        slacks, duals, has = self._slacks, self._duals, self._has
        errors = has * (self._distances() - slacks)
        pushes = (_SIGNS * has * (products - duals * errors) / slacks).sum(axis=0)
        (p, q, t), (give_p, give_q, give_t) = map(
            self._parts, (self._give * (pushes - self._prices), self._give)
        )
        give = np.where(give_p + give_q > 0, give_p + give_q, 1.0)
        dx, dy = self._qp.kkt.solve((p - q) / give, (t - self._residual) * self._is_limited)
        dp = (give_q * p + give_p * (dx + q)) / give
        dq = (give_p * q - give_q * (dx - p)) / give
        dv = np.concatenate([dp, dq, t + give_t * dy])
        d_slacks = has * (_SIGNS * dv + errors)
        return _Direction(dv, dy, d_slacks, has * ((products - duals * d_slacks) / slacks - duals))

    def _room(self, step: _Direction) -> float:
        """The length at which a slack or a multiplier reaches zero."""
        duals = np.where(self._has, self._duals, 1.0)
        rate = np.maximum(-np.minimum(step.slacks / self._slacks, step.duals / duals), 0)
        return 1 / max(self._limits.max(np.nan_to_num(rate)), 0.5)

    def _face(self, is_active: Array) -> Face:
        box, penalty = self._qp.box, self._qp.penalty
        (p, q, _), (_, _, low), (p_high, q_high, high) = map(
            self._parts, (self._is_free & ~is_active.any(axis=0), *is_active)
        )
        resting = np.where(box.l1_weight > 0, box.project(np.zeros(len(p))), box.lower)
        value = np.where(p_high, box.upper, np.where(q_high, box.lower, resting))
        sets = Sets((p | q) & ~p_high & ~q_high, value, box.l1_weight * np.where(p, 1.0, -1.0))
        return Face(sets, penalty.sides(high * 1.0 - low))

    def _distances(self) -> Array:
        return _SIGNS * (self._v - self._bounds)

    def _parts(self, v: Any) -> tuple[Any, Any, Any]:
        size = self._space.size
        return v[:size], v[size : 2 * size], v[2 * size :]

    def _sum(self, v: Array) -> float:
        p, q, t = self._parts(v)
        return self._space.dot(p + q, np.ones(1)) + self._limits.dot(
            t * self._is_limited, np.ones(1)
        )

    def _mean(self, sides: Array) -> float:
        whole = self._sum(self._has.sum(axis=0) * self._shares)
        return self._sum(sides.sum(axis=0)) / (whole or 1.0)

    def _count(self, sides: Array) -> float:
        p, q, t = self._parts(sides.any(axis=0))
        return self._space.sum(p | q) + self._limits.count(t)
