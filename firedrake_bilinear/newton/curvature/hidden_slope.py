"""Whether J can still fall at a point whose residual is small, judged without the metric's size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.newton.problem import ROUNDING, Problem
from firedrake_bilinear.newton.state import Point


class HiddenSlope(NamedTuple):
    field: int
    direction: Array  # a gradient step that is as long as the field
    length: float  # the share of it that Newton's method would take
    tikhonov: float  # the ν with which the residual would show that


class _Descent(NamedTuple):
    """A gradient step that is as long as each field."""

    step: Array
    gains: Array  # to first order, for each field
    harmless: float  # the largest gain that says nothing
    terms: float  # how far J's own slope goes


@dataclass(frozen=True)
class SlopeTest:
    problem: Problem

    #: The residual may understate a step by this factor.
    leeway: float = 100.0
    #: The share of J that a step must gain to be worth taking.
    resolved: float = 1e-11

    def hidden_slopes(self, point: Point, previous: Point | None) -> Iterator[HiddenSlope]:
        """This takes one Hessian action, and one more for each field that is then in doubt."""
        space, objective = self.problem.space, self.problem.objective
        precision = self._precision(point)
        is_trusted = previous and self._bears_out_metric(point, previous)
        if not (descent := self._descent(point, precision if is_trusted else self.resolved)):
            return
        d, gains, harmless, terms = descent
        is_open = gains > harmless

        def curvatures(v: Array) -> Array:
            return abs(space.sum_by_field(space.mass * v * objective.hessian(v)))

        def is_hidden(gain: float, curvature: float) -> bool:
            is_long = gain > precision * curvature
            return is_long and gain**2 > self.resolved * abs(point.cost) * curvature

        objective.functional.set_accuracy(hessian=1e-6)
        together = curvatures(d * space.spread_fields(is_open))
        for i in np.flatnonzero(is_open):
            if not is_hidden(gains[i], together[i]):
                continue
            own = d * space.spread_fields(np.arange(len(gains)) == i)
            curvature = together[i] if is_open.sum() == 1 else curvatures(own)[i]
            if is_hidden(gains[i], curvature):
                nu = max(curvature, gains[i], terms) / space.dot(own, own)
                yield HiddenSlope(int(i), own, gains[i] / curvature if curvature else math.inf, nu)

    def harmless_share(self, point: Point) -> float:
        """The share of the slope with which no step as long as the control could lower J much."""
        descent = self._descent(point, self._precision(point))
        return descent.harmless / descent.gains.max() if descent else 1.0

    def _descent(self, point: Point, share: float) -> _Descent | None:
        """Unless it would gain no more than this ``share`` of J."""
        problem, u, is_inactive = self.problem, point.control, point.sets.inactive
        space, sizes = problem.space, self._sizes(point)
        slope = (point.gradient + point.sets.slope) * is_inactive
        if not space.dot(abs(slope), sizes) > (negligible := share * abs(point.cost)):
            return None

        step = problem.metric.solve(slope, is_inactive)
        largest = space.spread_fields(space.max_by_field(abs(step)))
        step = step / np.where(largest > 0, largest, 1.0) * sizes
        d = problem.objective.box.nearest(u - step, point.sets) - u
        gains = -space.sum_by_field(space.mass * slope * d)
        # Bounds and constraints may take up a slope of J, which the rest is then small beside.
        terms = self._terms(u, sizes)
        # Where J has no slope at all, the multipliers still carry the rounding of the control.
        rounding = ROUNDING * space.dot(u, problem.residual_metric.nu * u) if point.dual else 0.0
        harmless = max(negligible, self._precision(point) * terms, rounding)
        return _Descent(d, gains, harmless, terms) if gains.max() > harmless else None

    def _sizes(self, point: Point) -> Array:
        space = self.problem.space
        sizes = np.maximum(space.max_by_field(abs(point.control)), point.sizes)
        return space.spread_fields(np.where(sizes > 0, sizes, 1.0))

    def _precision(self, point: Point) -> float:
        """The longest step that may be overlooked, relative to the control."""
        return self.leeway * point.tolerance / self.problem.space.norm(self._sizes(point))

    def _terms(self, u: Array, sizes: Array) -> float:
        """How far J's slope goes over these ``sizes``, unless the whole model has since shrunk."""
        space, objective = self.problem.space, self.problem.objective
        on_the_tape = objective.functional.terms() or math.inf
        slope = abs(objective.gradient_of_cost())
        return min(space.dot(slope, sizes), space.dot(slope, abs(u)) + on_the_tape)

    def _bears_out_metric(self, point: Point, previous: Point) -> bool:
        """Whether the last step met the curvature that the metric stands for, in each field."""
        space, s = self.problem.space, point.control - previous.control
        images = point.gradient - previous.gradient, self.problem.residual_metric.apply(s)
        found, assumed = (abs(space.sum_by_field(space.mass * s * image)) for image in images)
        return bool(np.all(self.leeway * found >= assumed))
