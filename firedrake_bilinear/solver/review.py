"""Whether the ν that was estimated at the start of a run still holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.curvature.spectrum import estimate_tikhonov
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.newton.state import Iterate

from .metrics import Estimates, Metrics


class MetricReview:
    """Once it has found fault, ``revised`` is for the next run. If blank, all is measured anew."""

    #: An estimate that is off by this factor is replaced.
    outdated = 100.0
    #: The iterations from one look at a guessed ν to the next.
    interval = 5
    #: A smaller size of such a field may be rounding.
    least_size = 1e-12
    #: A ν that is too large does harm if it hides a step of this share of the control.
    hidden_step = 1e-4

    def __init__(self, metrics: Metrics, objective: Objective) -> None:
        self._old, self._objective = metrics.estimates, objective
        is_plain = metrics.steps.is_diagonal and metrics.steps is metrics.residual
        self._applies = is_plain and bool(self._old.kind)
        self.revised: Estimates | None = None

    def after_a_stall(self) -> bool:
        if self._applies and self._is_off(self._ratios()).any():
            self.revised = Estimates()
        return self.revised is not None

    def at_an_iterate(self, now: Iterate, iteration: int) -> bool:
        point = now.point
        is_due = point.residual <= point.goal or iteration % self.interval == 0
        if self._applies and self._old.guessed and is_due and now.step is not None:
            self._check_guesses(np.array(point.sizes))
        if self._applies and not self.revised and point.residual <= point.tolerance:
            self._follow_gradient(now)
        return self.revised is not None

    def _ratios(self) -> Array:
        """Of each field's ν at the accepted point to the old one."""
        try:
            new = estimate_tikhonov(self._objective)
        except EvaluationError:
            return np.ones(len(self._old.tikhonov))
        ratios = np.divide(new.tikhonov, self._old.tikhonov)
        ratios[list(new.guessed)] = 1
        return ratios

    def _is_off(self, ratios: Array) -> Mask:
        return (ratios > self.outdated) | (ratios < 1 / self.outdated)

    def _check_guesses(self, sizes: Array) -> None:
        """A guess took the field's size for one. Curvature may cancel, so the size must agree."""
        old, by_curvature = self._old, self._ratios()
        by_size = np.where(sizes > self.least_size, sizes, 1.0) ** -2
        by_size = np.where(sizes > 0, by_size, by_curvature)
        ratios = np.median([by_curvature, by_size, np.ones(len(sizes))], axis=0)
        is_off = self._is_off(ratios) & np.isin(np.arange(len(sizes)), old.guessed)
        if is_off.any():
            nu = np.where(is_off, ratios, 1.0) * old.tikhonov
            left = [i for i in old.guessed if not is_off[i]]
            self.revised = replace(old, tikhonov=nu.tolist(), guessed=left)

    def _follow_gradient(self, now: Iterate) -> None:
        """If J's slope still promises much, the curvature along it must take that back."""
        point, objective, nu = now.point, self._objective, np.array(self._old.tikhonov)
        space, box, u = objective.space, objective.box, point.control
        slope = (point.gradient + point.sets.slope) * point.sets.inactive
        sizes = np.maximum(space.max_by_field(abs(u)), point.sizes)
        steepest = space.max_by_field(abs(slope))
        lengths = sizes / np.where(steepest > 0, steepest, np.inf)
        d = box.nearest(u - space.spread_fields(lengths) * slope, point.sets) - u
        gains = -space.sum_by_field(space.mass * slope * d)
        i = int(np.argmax(gains))

        scale = max(abs(point.cost), now.state.first_cost - point.cost)
        precision = point.tolerance / (space.norm(space.spread_fields(sizes)) or 1.0)
        if not gains[i] > self.outdated * precision * scale:
            return
        d = d * space.spread_fields(np.arange(len(nu)) == i)
        objective.functional.set_accuracy(hessian=1e-6)
        curvature = abs(space.dot(d, objective.hessian(d)))
        # Without curvature, the tolerance is to bound the gain relative to J.
        found = max(curvature, gains[i], scale) / space.dot(d, d)
        if gains[i] > self.hidden_step * curvature and self.outdated * found < nu[i]:
            nu[i] = found
            self.revised = replace(self._old, tikhonov=nu.tolist())
