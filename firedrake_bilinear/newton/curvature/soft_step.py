"""The Newton step at a point whose residual is small, where H may be far softer than the metric.

A gradient step does not show such directions, for its curvature is that of its stiffest part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.iteration import Escape, Subproblem
from firedrake_bilinear.newton.problem import Problem
from firedrake_bilinear.newton.state import Point, State, Status, Step
from firedrake_bilinear.newton.trust_region import TrustRegion

from .hidden_slope import SlopeTest


@dataclass(frozen=True)
class SoftStepTest:
    problem: Problem
    subproblem: Subproblem
    region: TrustRegion

    #: The model's residual must fall until its slope is harmless, within these limits.
    forcings: tuple[float, float] = (1e-6, 0.1)
    #: A solve that takes so many actions was cut short. It starts again, up to so many times, with
    #: what the preconditioner has learnt.
    unfinished: int = 25
    max_solves: int = 4
    #: The share of its predicted gain that a step must bear out.
    borne_out: float = 0.25
    #: A gain of less than this share of J leaves the metric's σ, for a lighter one magnifies noise.
    material: float = 1e-6

    def escape(self, point: Point, state: State) -> Escape | None:
        """If the step is long, and J really falls along it."""
        slopes = SlopeTest(self.problem)
        # With no regulariser, the residual is meant to overlook the soft directions.
        has_floor = self.problem.metric is self.problem.residual_metric
        if not (has_floor and point.residual) or (share := slopes.harmless_share(point)) >= 1:
            return None
        aim = replace(point, goal=float(np.clip(share, *self.forcings)) * point.residual)
        # Curvature that is too slight to tell from none is followed to the edge of this region.
        radius = self.region.first(point.control, 0 * point.control)
        plain = replace(state, regularisation=0.0, radius=radius, is_far=None)
        plain = replace(self._ready(aim, plain), is_model_accurate=True)
        for _ in range(self.max_solves):
            step, plain = self.subproblem.solve(aim, plain)
            if not isinstance(step, Step):
                break
            if self._gains(point, step, slopes):
                if -step.predicted < self.material * abs(point.cost):
                    plain = replace(plain, least_curvature=1.0)
                return Escape(replace(step, status=Status.ESCAPE), replace(plain, radius=None))
            if step.actions < self.unfinished:
                break
        return None

    def _ready(self, point: Point, state: State) -> State:
        """The metric stays as it is, for the run may end here."""
        return self.subproblem.linearise(point, replace(state, is_model_accurate=False))

    def _gains(self, point: Point, step: Step, slopes: SlopeTest) -> bool:
        problem, u, x = self.problem, point.control, step.control
        gain = -(problem.space.dot(point.gradient, x - u) + problem.metric.l1_change(u, x)) / 2
        is_long = problem.space.norm(x - u) > slopes.leeway * point.tolerance
        if not (is_long and gain > slopes.resolved * abs(point.cost)):
            return False
        try:
            return problem.lagrangian_change(point, problem.evaluate(x)) < -self.borne_out * gain
        except EvaluationError:
            return False
        finally:
            problem.objective.restore()
