"""Whether the metric from the start of a run still holds. One that is too stiff hides the slope."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.curvature.hidden_slope import HiddenSlope, SlopeTest
from firedrake_bilinear.newton.curvature.spectrum import estimate_tikhonov
from firedrake_bilinear.newton.problem import Problem, is_tikhonov
from firedrake_bilinear.newton.state import Iterate, Point

from .metrics import Estimates, Metrics


class MetricReview:
    """Once it has found fault, ``revised`` is for the next run.

    ``choose`` gives the metrics that a run from the accepted point would have.
    """

    #: An estimate that is off by this factor is replaced.
    outdated = 100.0
    #: The iterations from one look at a guessed ν to the next.
    interval = 5
    #: A smaller size of such a field may be rounding.
    least_size = 1e-12
    #: A control that ends at this share of its largest size has left the scale of the estimates.
    vanished = 1e-9
    #: A ν that is still the best estimate gives way if it hides a step of this share of a field.
    hidden_step = 1e-4

    def __init__(self, metrics: Metrics, problem: Problem, choose: Callable[[], Metrics]) -> None:
        self._metrics, self._problem, self._choose = metrics, problem, choose
        self.revised: Estimates | None = None

    def measure_again(self) -> bool:
        old = self._metrics.estimates
        if old.is_estimated and (new := self._measured_anew()):
            is_alike = new.estimates.kind == old.kind
            if not is_alike or self._is_off(new.estimates.over(old)).any():
                self.revised = new.estimates
        return self.revised is not None

    def at_an_iterate(self, now: Iterate, previous: Point | None, iteration: int) -> bool:
        point = now.point
        is_due = point.residual <= point.goal or iteration % self.interval == 0
        if is_due and previous and self._metrics.estimates.guessed and is_tikhonov(self._problem):
            self._check_guesses(np.array(point.sizes))
        if not self.revised and previous and point.dual and self._has_leapt(point, previous):
            self.measure_again()
        if not self.revised and point.residual <= point.tolerance:
            slopes = SlopeTest(self._problem).hidden_slopes(point, previous)
            self.revised = next(filter(None, map(self._showing, slopes)), None)
        return self.revised is not None

    def _has_leapt(self, point: Point, previous: Point) -> bool:
        """Constraints can force a field far beyond its size, or all of them into a cusp at zero."""
        before, now = np.array(previous.sizes), self._problem.space.max_by_field(abs(point.control))
        if (
            point.residual <= point.tolerance
            and now.any()
            and np.all(now <= self.vanished * before)
        ):
            return True
        return bool(np.any(point.sizes > self.outdated * np.where(before > 0, before, 1.0)))

    def _is_off(self, ratios: Array) -> Mask:
        return (ratios > self.outdated) | (ratios < 1 / self.outdated)

    def _measured_anew(self) -> Metrics | None:
        try:
            new = self._choose()
        except EvaluationError:
            return None
        new.steps.release()
        return new

    def _check_guesses(self, sizes: Array) -> None:
        """A guess took the field's size for one. Curvature may cancel, so the size must agree."""
        old = self._metrics.estimates
        try:
            new = estimate_tikhonov(self._problem.objective)
        except EvaluationError:
            return
        by_curvature = np.divide(new.tikhonov, old.tikhonov)
        by_curvature[list(new.guessed)] = 1
        by_size = np.where(sizes > self.least_size, sizes, 1.0) ** -2
        by_size = np.where(sizes > 0, by_size, by_curvature)
        ratios = np.median([by_curvature, by_size, np.ones(len(sizes))], axis=0)
        is_off = self._is_off(ratios) & np.isin(np.arange(len(sizes)), old.guessed)
        if is_off.any():
            nu = np.where(is_off, ratios, 1.0) * old.tikhonov
            left = [i for i in old.guessed if not is_off[i]]
            self.revised = replace(old, tikhonov=nu.tolist(), guessed=left)

    def _showing(self, slope: HiddenSlope) -> Estimates | None:
        """Estimates under which the residual shows ``slope``."""
        # With so little curvature there is nothing to measure.
        if slope.length >= 1 or not self._metrics.estimates.is_estimated:
            return self._lowered(slope) or self._softer(slope)
        # With no regulariser, the residual is meant to overlook the soft directions.
        has_floor = self._metrics.steps is self._metrics.residual
        may_lower = has_floor and slope.length > self.hidden_step
        return self._softer(slope) or (self._lowered(slope) if may_lower else None)

    def _softer(self, slope: HiddenSlope) -> Estimates | None:
        if not (self._metrics.estimates.is_estimated and (new := self._measured_anew())):
            return None
        space, d = self._problem.space, slope.direction
        before, now = (space.dot(d, metrics.residual.apply(d)) for metrics in (self._metrics, new))
        return new.estimates if self.outdated * now < before else None

    def _lowered(self, slope: HiddenSlope) -> Estimates | None:
        old, share = self._metrics.latest_estimates, np.ones(len(self._problem.space.fields))
        share[slope.field] = slope.tikhonov / self._metrics.residual.tikhonov[slope.field]
        if not self.outdated * share[slope.field] < 1:
            return None
        return replace(old, kind=old.kind or "lowered", tikhonov=(share * old.tikhonov).tolist())
