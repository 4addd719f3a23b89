"""The step under bounds alone: the minimiser of J's regularised model in the trust region."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.newton.problem import ROUNDING, Problem, is_regularised, is_tikhonov
from firedrake_bilinear.newton.state import Point, State, Status, Step
from firedrake_bilinear.newton.trust_region import follows_curvature, is_binding, trust_box

from .active_set import ModelPoint, QuadraticModel
from .quasi_newton import QuasiNewton

#: The limit on the forcing term, the factor by which the model's residual must fall.
LOOSEST_FORCING = 0.3
#: The last step aims at this share of the tolerance.
SHARE_OF_GOAL = 0.1
#: Hessian actions in one step: while the model predicts J poorly, and once it does well.
#: Little is lost by stopping, for the preconditioner keeps them.
FEW_ACTIONS, MANY_ACTIONS = 8, 25
#: The solves within an action get this share of the model's error. They reach only H − P, so the
#: share is divided by that part's relative size, within these limits.
SHARE_OF_ERROR, COUPLING = 0.1, (0.1, 100.0)
#: The directions that the preconditioner keeps, unless an accurate model has taught it more.
USUAL_RANK = 100
#: Where H has less curvature than this share of the mass in the metric, that mass falls to it.
TOO_HEAVY = 0.03


class BoundSubproblem:
    """The preconditioner keeps up to ``rank`` directions."""

    def __init__(self, problem: Problem, rank: int) -> None:
        self._problem, self._rank = problem, rank

    def linearise(self, point: Point, state: State) -> State:
        problem, preconditioner = self._problem, self.preconditioner(state)
        if problem.metric.varies:
            preconditioner.rebase()
        is_too_heavy = state.is_model_accurate and 0 < state.least_curvature < TOO_HEAVY
        if is_too_heavy and is_regularised(problem):
            preconditioner.lighten(TOO_HEAVY)
        # The ν of a diagonal metric is the user's guess, or holds at the start alone.
        interval = MANY_ACTIONS if state.calibrated_at else FEW_ACTIONS
        if is_tikhonov(problem) and state.actions >= state.calibrated_at + interval:
            preconditioner.calibrate(problem.objective.hessian)
            state = replace(state, calibrated_at=state.actions)
        return replace(state, preconditioner=preconditioner.known)

    def solve(self, point: Point, state: State) -> tuple[Step, State]:
        problem, u, forcing = self._problem, point.control, self.forcing(point, state)
        space, metric, objective = problem.space, problem.metric, problem.objective
        box, preconditioner = trust_box(objective, u, state.radius), self.preconditioner(state)
        sigma, curvatures = space.spread_fields(metric.tikhonov), [1.0]

        def hessian(v: Array) -> Array:
            # CG's directions shrink, and need ever fewer digits.
            allowed = forcing * max(point.residual / (space.norm(v) or 1.0), 1.0)
            share = SHARE_OF_ERROR / np.clip(preconditioner.coupling, *COUPLING)
            accuracy = share * min(allowed, LOOSEST_FORCING)
            objective.functional.set_accuracy(hessian=max(accuracy, ROUNDING))
            action = objective.hessian(v)
            if is_regularised(problem):
                curvatures.append(space.dot(v, action) / (space.dot(v, sigma * v) or 1.0))
            return action

        centre = ModelPoint(u, point.gradient)
        model = QuadraticModel(centre, hessian, metric, box, preconditioner)
        budget = MANY_ACTIONS if state.is_model_accurate else FEW_ACTIONS
        objective.functional.set_accuracy(
            gauss_newton=bool(state.is_far) and is_regularised(problem)
        )
        try:
            end = model.minimise(forcing, budget, follows_curvature(objective, state.radius))
        finally:
            objective.functional.set_accuracy(gauss_newton=False)
        s = end.x - u
        step = Step(
            end.x,
            self.status(end.x, box, model.is_convex, state),
            predicted=model.change(end) - state.regularisation * space.dot(s, metric.apply(s)) / 2,
            slope=space.dot(point.gradient, s) + metric.l1_change(u, end.x),
            is_convex=model.is_convex,
            curvature=model.least_curvature,
            actions=model.actions,
        )
        return step, replace(
            state,
            preconditioner=preconditioner.known,
            actions=state.actions + step.actions,
            least_curvature=max(min(curvatures), 0.0),
        )

    def preconditioner(self, state: State) -> QuasiNewton:
        metric = self._problem.metric
        rescales = self._problem.residual_metric is not metric
        # What a poor model teaches is soon out of date, and without a floor there is no end to it.
        grows = state.is_model_accurate and not rescales
        rank = max(len(state.preconditioner.values) + grows * 2 * MANY_ACTIONS, USUAL_RANK)
        return QuasiNewton(
            metric, min(rank, self._rank), rescales, state.preconditioner, state.regularisation
        )

    def forcing(self, point: Point, state: State, loosest: float = LOOSEST_FORCING) -> float:
        """The factor by which this step should cut the residual."""
        residual = point.residual
        size = max(self._problem.space.norm(point.control), state.first_residual)
        # If quadratic convergence can make this step the last, a rough one would waste a solve.
        is_last = residual**3 <= point.goal * state.previous_residual**2
        rough = 0.0 if is_last else min(loosest, residual / size)
        return max(rough, SHARE_OF_GOAL * point.goal / residual)

    def status(self, x: Array, box: Box, is_convex: bool, state: State) -> Status:
        """Of a step to ``x``."""
        objective = self._problem.objective
        if not (is_convex or follows_curvature(objective, state.radius)):
            return Status.UNBOUNDED
        return Status.BOUNDARY if is_binding(objective, x, box) else Status.INTERIOR
