"""The quadratic model with the augmented Lagrangian of the linearised constraints.

The entries whose rows of A are known are held by the convex QP. The others add a cost that is
piecewise quadratic, which is minimised by Newton steps on its active set, through the tape.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.newton.constraints.problem import ConstrainedProblem
from firedrake_bilinear.newton.state import Point, State
from firedrake_bilinear.newton.trust_region import TrustRegion

from .convex import ConvexQP, Face, ModelPoint, Penalty
from .kkt import KKTSystem
from .model import ConstrainedModel
from .rows import Rows


class AugmentedModel:
    """``penalty`` has ρ and the estimates of the multipliers. ``schur`` is for each group."""

    #: The limits on the budget of a Newton step, which is large if the preconditioner lacks rows.
    least_actions, most_actions = 25, 500

    def __init__(
        self,
        problem: ConstrainedProblem,
        point: Point,
        state: State,
        region: TrustRegion,
        kkt: KKTSystem,
        schur: Array,
        rows: Rows,
    ) -> None:
        assert point.dual
        self._lagrangian, self._metric = problem.objective, problem.metric
        self.box = region.box(point.control, state.radius)
        self._limits, self._space, self.kkt = problem.limits, problem.space, kkt
        self._has_room = problem.has_room
        self._schur, self._rows, first = schur[self._limits.group], rows, point.dual.multipliers
        # So near its limit, an entry is on it. Its rounding would set dependent rows at odds.
        gaps = point.constraints - np.array([self._limits.upper, self._limits.lower])
        share = np.where(point.dual.linearisation.terms > 0, problem.share_of_tolerance, 1.0)
        above, below = np.where(abs(gaps) > share * point.dual.tolerances, gaps, 0.0)
        self.penalty = Penalty(above, below, first, np.ones_like(first))
        self._origin = ModelPoint(point.control, point.gradient, np.zeros_like(first), first)
        #: The gradient there is the iterate's plus (H + λP) s.
        self.end = self._origin
        self._sets = self.box.binding(point.control, point.gradient)
        self.actions, self.actions_without_rows = 0, state.actions_without_rows
        self._follows = region.bears_negative_curvature(state.radius)
        self.deficit = 0.0
        self.is_definite = self.is_convex = True

    @property
    def is_unbounded(self) -> bool:
        return not (self.is_definite or self._follows)

    def gradient(self) -> Array:
        """Of the Lagrangian, with the latest multipliers."""
        change, known = self.end.multipliers - self._origin.multipliers, self.kkt.known
        pull = self.kkt.transposed(change * known) + self.kkt.jacobian.transposed(change * ~known)
        return self.end.gradient + pull

    def cover(self) -> None:
        """Get the rows of the active entries, if they pay."""
        self._rows.cover(self.kkt, self._is_active(self.end.slopes), self.actions_without_rows)

    def newton_step(self, forcing: float) -> bool:
        """Return whether the active set of the entries without rows has stayed as it was."""
        kkt, limits, end, first = self.kkt, self._limits, self.end, self._origin.multipliers
        is_unknown = limits.is_limited & ~kkt.known
        is_active = self._is_active(end.slopes) & is_unknown
        weights = self.penalty.weights * is_active if limits.any(is_active) else None
        pull = kkt.jacobian.transposed((self.penalty.multipliers(end.slopes) - first) * is_unknown)
        start = replace(end, gradient=end.gradient + pull, multipliers=end.multipliers * kkt.known)

        penalty = self.penalty.on(kkt.known)
        qp = ConvexQP(kkt, self.box, penalty, first * kkt.known, self._schur, self._origin.x, start)
        model = ConstrainedModel(
            qp,
            Face(self._sets, penalty.sides(start.multipliers)),
            self._origin,
            lambda v: self._lagrangian.augmented(v, weights)[0],
            self._metric,
            learns=weights is None,
        )
        # Once CG has spent as much as the rows cost, it is time to look at them again.
        rent = np.clip(limits.count(is_active), self.least_actions, self.most_actions)
        budget = int(rent) if self._has_room(is_active) else self.most_actions
        softening = kkt.softening
        target = model.minimise(forcing, budget, self._follows)
        kkt.softening = min(kkt.softening, softening)
        self._sets = model.face.sets
        self.actions += model.actions
        self.actions_without_rows += 0 if weights is None else model.actions
        self.is_definite &= model.is_definite
        self.is_convex &= model.is_convex
        self.deficit = max(self.deficit, model.deficit)
        if not limits.any(is_unknown):
            self.end = target
            return True
        self._move_towards(target, start.gradient, is_active)
        return not limits.any(self._is_active(self.end.slopes) & is_unknown != is_active)

    def _is_active(self, slopes: Array) -> Mask:
        return self.penalty.sides(self.penalty.multipliers(slopes)) != 0

    def _move_towards(self, target: ModelPoint, gradient: Array, is_active: Mask) -> None:
        """To the lowest point on the way, which one Hessian action is enough to find."""
        space, limits, end, known = self._space, self._limits, self.end, self.kkt.known
        d, action, z = target.x - end.x, np.zeros(space.size), np.zeros_like(end.slopes)
        if space.any(d != 0):
            action, z = self._lagrangian.augmented(d, z)
            self.actions += 1
        action = action + self.kkt.base.regularisation * self._metric.apply(d)
        z = np.where(known, target.slopes - end.slopes, z)
        held, others = self.penalty.on(known), self.penalty.on(~known)
        rise = held.values(target.slopes) - held.values(end.slopes)
        rise -= self._origin.multipliers * known * z
        start = space.dot(gradient, d) + self._metric.l1_change(end.x, target.x)
        start += limits.dot(rise, np.ones(1))
        curvature, before = space.dot(d, action), others.multipliers(end.slopes)

        def slope(t: float) -> float:
            return (
                start
                + t * curvature
                + limits.dot(others.multipliers(end.slopes + t * z) - before, z)
            )

        is_kept = not limits.any(self._is_active(end.slopes + z) & ~known != is_active)
        is_whole = is_kept or start >= 0 or slope(1.0) <= 0
        length = 1.0 if is_whole else brentq(slope, 0, 1, xtol=1e-300, rtol=1e-10, disp=False)
        slopes = end.slopes + length * z
        self.end = ModelPoint(
            target.x if is_whole else self.box.project(end.x + length * d),
            end.gradient + length * action,
            slopes,
            target.multipliers + others.multipliers(slopes),
        )
