"""The step under bounds alone: the minimiser of J's regularised model in the trust region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.newton.problem import ROUNDING, Problem, is_regularised, is_tikhonov
from firedrake_bilinear.newton.state import Point, State, Step
from firedrake_bilinear.newton.trust_region import TrustRegion

from .active_set import FLAT, ModelPoint, QuadraticModel
from .quasi_newton import QuasiNewton


@dataclass(frozen=True)
class BoundSubproblem:
    problem: Problem
    region: TrustRegion
    #: The preconditioner has room for so many directions.
    max_rank: int

    #: It keeps so many, unless an accurate model has taught it more.
    usual_rank: int = 100
    #: The limit on the forcing term, the factor by which the model's residual must fall.
    loosest_forcing: float = 0.3
    #: The last step aims at this share of the tolerance.
    share_of_goal: float = 0.1
    #: Hessian actions in one step: while the model predicts J poorly, and once it does well.
    #: Little is lost by stopping, for the preconditioner keeps them.
    few_actions: int = 8
    many_actions: int = 25
    #: The solves within an action get this share of the model's error. They reach only H − P, so
    #: the share is divided by that part's relative size, within these limits.
    share_of_error: float = 0.1
    coupling: tuple[float, float] = (0.1, 100.0)
    #: Where H has less curvature than this share of the mass in the metric, that mass falls to it.
    too_heavy: float = 0.03
    #: Less curvature than this share of the metric's counts as none.
    flat: float = FLAT

    def linearise(self, point: Point, state: State) -> State:
        problem, preconditioner = self.problem, self.preconditioner(state)
        if problem.metric.varies:
            preconditioner.rebase()
        is_too_heavy = state.is_model_accurate and 0 < state.least_curvature < self.too_heavy
        if is_too_heavy and is_regularised(problem):
            preconditioner.lighten(self.too_heavy)
        # The ν of a diagonal metric is the user's guess, or holds at the start alone.
        interval = self.many_actions if state.calibrated_at else self.few_actions
        if is_tikhonov(problem) and state.actions >= state.calibrated_at + interval:
            preconditioner.calibrate(problem.objective.hessian)
            state = replace(state, calibrated_at=state.actions)
        return replace(state, preconditioner=preconditioner.known)

    def solve(self, point: Point, state: State) -> tuple[Step, State]:
        problem, u, forcing = self.problem, point.control, self.forcing(point, state)
        space, metric, objective = problem.space, problem.metric, problem.objective
        box, preconditioner = self.region.box(u, state.radius), self.preconditioner(state)
        sigma, curvatures = space.spread_fields(metric.tikhonov), [1.0]

        def hessian(v: Array) -> Array:
            # CG's directions shrink, and need ever fewer digits.
            allowed = forcing * max(point.residual / (space.norm(v) or 1.0), 1.0)
            share = self.share_of_error / np.clip(preconditioner.coupling, *self.coupling)
            accuracy = share * min(allowed, self.loosest_forcing)
            objective.functional.set_accuracy(hessian=max(accuracy, ROUNDING))
            action = objective.hessian(v)
            if is_regularised(problem):
                curvatures.append(space.dot(v, action) / (space.dot(v, sigma * v) or 1.0))
            return action

        centre = ModelPoint(u, point.gradient)
        model = QuadraticModel(centre, hessian, metric, box, preconditioner, self.flat)
        budget = self.many_actions if state.is_model_accurate else self.few_actions
        objective.functional.set_accuracy(
            gauss_newton=bool(state.is_far) and is_regularised(problem)
        )
        try:
            end = model.minimise(
                forcing, budget, self.region.bears_negative_curvature(state.radius)
            )
        finally:
            objective.functional.set_accuracy(gauss_newton=False)
        s = end.x - u
        step = Step(
            end.x,
            self.region.status(end.x, box, model.is_convex, state.radius),
            predicted=model.change(end) - state.regularisation * space.dot(s, metric.apply(s)) / 2,
            slope=space.dot(point.gradient, s) + metric.l1_change(u, end.x),
            is_convex=model.is_convex,
            deficit=model.deficit,
            actions=model.actions,
        )
        return step, replace(
            state,
            preconditioner=preconditioner.known,
            actions=state.actions + step.actions,
            least_curvature=max(min(curvatures), 0.0),
        )

    def preconditioner(self, state: State) -> QuasiNewton:
        metric = self.problem.metric
        rescales = self.problem.residual_metric is not metric
        # What a poor model teaches is soon out of date, and without a floor there is no end to it.
        grows = state.is_model_accurate and not rescales
        rank = max(
            len(state.preconditioner.values) + grows * 2 * self.many_actions, self.usual_rank
        )
        return QuasiNewton(
            metric, min(rank, self.max_rank), rescales, state.preconditioner, state.regularisation
        )

    def forcing(self, point: Point, state: State) -> float:
        """The factor by which this step should cut the residual."""
        residual = point.residual
        size = max(self.problem.space.norm(point.control), state.first_residual)
        # If quadratic convergence can make this step the last, a rough one would waste a solve.
        is_last = residual**3 <= point.goal * state.previous_residual**2
        rough = 0.0 if is_last else min(self.loosest_forcing, residual / size)
        return max(rough, self.share_of_goal * point.goal / residual)
