"""Leaving a stationary point that is no minimum, along curvature that no Newton step has seen.

Those never move a node that is at its bound with no multiplier, and never break a symmetry.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.iteration import Escape
from firedrake_bilinear.newton.problem import Problem
from firedrake_bilinear.newton.state import Ending, Iterate, Point, Status, Step, Verdict
from firedrake_bilinear.newton.tolerance import within_tolerance

from .soft_step import SoftStepTest
from .spectrum import smallest_eigenpair


class Nodes(NamedTuple):
    inactive: Mask
    #: Those that an error of ``threshold`` in u − ∇J/ν could move into another set.
    degenerate: Mask
    threshold: Array


def split_nodes(problem: Problem, point: Point) -> Nodes:
    space, box, nu, u = (
        problem.space,
        problem.objective.box,
        problem.residual_metric.nu,
        point.control,
    )
    q = u - point.gradient / nu
    error = space.spread_fields(space.max_by_field(np.abs(u - box.prox(q, nu))))
    threshold = np.maximum(10 * error, 1e-8 * space.magnitude(u, box.upper - box.lower))
    below, here, above = (box.sets(q + shift, nu) for shift in (-threshold, 0.0, threshold))
    inactive = below.inactive & here.inactive & above.inactive
    return Nodes(inactive, ~inactive & (below.value != above.value), threshold)


@dataclass(frozen=True)
class SecondOrderRule:
    """The default stopping rule. At a saddle or in a flat valley, it gives the step onwards."""

    problem: Problem
    soft_steps: SoftStepTest

    #: In one search for negative curvature. Each search has fewer nodes than the last.
    max_actions: int = 20
    max_searches: int = 3
    #: A point that is not degenerate gets a glance of so many actions, if it has no more free nodes
    #: than that, or if constraints hold it: at most the second number, for each costs a sweep.
    glance: int = 8
    few_constraints: int = 100
    #: Of the trial steps, relative to the control. One that is zero may have any units.
    lengths: tuple[float, ...] = (0.1, 1e-3, 10, 1e-5, 1e3, 1e-7)
    #: The share of J by which one must lower it.
    resolved: float = 1e-11
    #: The share of J that a steep slope gains in a step as long as the control.
    steep: float = 1e-3

    def __call__(self, now: Iterate, previous: Point | None) -> Verdict | Escape | None:
        problem, point, state = self.problem, now.point, now.state
        is_new = state.saddle_cost is None or point.cost < state.saddle_cost - problem.rounding(
            point, state
        )
        if point.residual <= point.tolerance:
            if self._is_steep(now) and (collapse := problem.objective.functional.find_collapse()):
                return Verdict(Ending.STALLED, collapse)
            state = replace(state, radius=None, noisy_trials=0)  # these led to this point
            if escape := self.soft_steps.escape(point, state):
                return escape
            if is_new and (step := self._way_down(point, is_untried=not state.actions)):
                return Escape(step, replace(state, saddle_cost=point.cost))
        return within_tolerance(now, previous)

    def _is_steep(self, now: Iterate) -> bool:
        """A flat cell is so stiff that the residual is small whatever the slope."""
        point, space = now.point, self.problem.space
        slope = abs(point.gradient + point.sets.slope) * point.sets.inactive
        change = max(abs(point.cost), now.state.first_cost - point.cost)
        return space.dot(slope, space.spread_fields(point.sizes)) > self.steep * change

    def _way_down(self, point: Point, is_untried: bool) -> Step | None:
        """``is_untried`` says that no step has shown any curvature, as at a stationary start."""
        problem, u = self.problem, point.control
        space, box = problem.space, problem.objective.box
        inactive, degenerate, threshold = split_nodes(problem, point)
        is_degenerate = space.any(degenerate) or problem.has_degenerate_constraints(point)
        if not (is_degenerate or is_untried or self._is_worth_a_glance(point, inactive)):
            return None
        nodes, nu = inactive | degenerate, problem.residual_metric.nu
        actions = self.max_actions if is_degenerate else self.glance
        if self._negative_curvature(nodes, lambda v: v * nodes, actions) is None:  # no rows of A
            return None
        # A degenerate node is free to move one way.
        down, up = (box.prox(u - point.gradient / nu + s * threshold, nu) - u for s in (-2, 2))
        may_fall, may_rise = inactive | (down < -threshold / 2), inactive | (up > threshold / 2)

        size = space.magnitude(u, box.upper - box.lower)

        def within_cone(v: Array) -> Array:
            return v * np.where(v > 0, may_rise, may_fall)

        for _ in range(self.max_searches):
            restrict = problem.critical_subspace(point, nodes)
            if (
                not restrict
                or (v := self._negative_curvature(nodes, restrict, self.max_actions)) is None
            ):
                return None
            directions = sorted((within_cone(v), within_cone(-v)), key=space.norm, reverse=True)
            moves = (within_cone(restrict(d)) for d in directions)
            concave = [d for d in moves if space.dot(d, problem.objective.hessian(d)) < 0]
            for length, d in product(self.lengths, concave):
                if step := self._trial(point, length / space.max(abs(d) / size) * d):
                    return step
            if not is_degenerate:
                break
            nodes = inactive | (nodes & (directions[0] != 0))
        return None

    def _is_worth_a_glance(self, point: Point, inactive: Mask) -> bool:
        space = self.problem.space
        held = space.team.world.allreduce(np.count_nonzero(self.problem.held(point)))
        return bool(held <= self.few_constraints if held else space.sum(inactive) <= self.glance)

    def _negative_curvature(
        self, nodes: Mask, restrict: Callable[[Array], Array], actions: int
    ) -> Array | None:
        problem = self.problem
        problem.objective.functional.set_accuracy(hessian=1e-8)
        precondition = partial(problem.metric.solve, nodes=nodes)
        ritz = smallest_eigenpair(problem.objective, restrict, precondition, actions)
        return ritz.vector if ritz and ritz.values[0] < -1e-12 * abs(ritz.values[-1]) else None

    def _trial(self, point: Point, d: Array) -> Step | None:
        """The Lagrangian must fall, by more than its slope explains."""
        problem, u = self.problem, point.control
        x = problem.objective.box.project(u + d)
        slope = problem.space.dot(point.gradient, x - u) + problem.metric.l1_change(u, x)
        try:
            change = problem.lagrangian_change(point, problem.evaluate(x))
        except EvaluationError:
            return None
        finally:
            problem.objective.restore()
        if not change < 2 * min(slope, 0) - self.resolved * abs(point.cost):
            return None
        return Step(x, Status.ESCAPE, multipliers=point.dual.multipliers if point.dual else None)
