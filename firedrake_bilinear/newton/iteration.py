"""The one loop, and what it asks of its parts. The steps are numbered as in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from .problem import Problem
from .state import Iterate, Point, State, Step, Verdict


class Subproblem(Protocol):
    def linearise(self, point: Point, state: State) -> State:
        """Prepare for the models at a new iterate."""

    def solve(self, point: Point, state: State) -> tuple[Step | Verdict, State]:
        """Propose a step, or find that the constraints cannot be met."""


class Globalisation(Protocol):
    def judge(self, point: Point, step: Step, state: State) -> tuple[Point | Verdict | None, State]:
        """The next iterate, or ``None`` to ask for another step, or why there is none."""


class Escape(NamedTuple):
    """A tested step off a point that only seems a minimum, and the state to go on with."""

    step: Step
    state: State


class Method(NamedTuple):
    problem: Problem
    subproblem: Subproblem
    globalisation: Globalisation
    #: Whether the run ends at an iterate, given the point before it, or the way on from there.
    stop: Callable[[Iterate, Point | None], Verdict | Escape | None]
    #: That of the first trust region, if the first step has one.
    radius: tuple[float, ...] | None = None


def iterates(method: Method, point: Point, state: State) -> Iterator[Iterate]:
    """From ``point`` on. The last has a verdict, and repeats a point if no step could leave it."""
    problem, subproblem, globalisation, stop, _ = method
    now, previous = Iterate(point, state), None
    while True:
        # 1. Stop if the residual of the projection formula is small, unless J can still fall.
        ending = stop(now, previous)
        if isinstance(ending, Verdict):
            yield replace(now, verdict=ending)
            return
        yield now

        point, state, actions = now.point, (ending or now).state, 0
        state = subproblem.linearise(point, state)
        outcome: Point | Verdict | None = None
        if ending:
            outcome, state = globalisation.judge(point, ending.step, state)
            actions += ending.step.actions
        while outcome is None:
            # 2. Minimise the model.
            step, state = subproblem.solve(point, state)
            if isinstance(step, Verdict):
                outcome = step
            else:
                # 3. Test the step.
                outcome, state = globalisation.judge(point, step, state)
                actions += step.actions
        if isinstance(outcome, Verdict):
            yield replace(now, verdict=outcome)
            return

        # 4. Move on.
        new = problem.accept(outcome, state)
        state = replace(state, previous_residual=point.residual, sizes=new.sizes)
        now, previous = Iterate(new, state, relative_step(problem, point, new), actions), point


def relative_step(problem: Problem, old: Point, new: Point) -> float:
    """The paper's δ."""
    return problem.space.norm(new.control - old.control) / max(1, problem.space.norm(new.control))


def starting_state(method: Method, state: State, residuals: Sequence[float]) -> tuple[Point, State]:
    """The point at which the tape stands. ``residuals`` are those of the iterates up to it, if any.

    A ``state`` that has been through an iterate stays as it is, unless the residual shows that the
    bounds or the limits have changed since.
    """
    point = method.problem.start(replace(state, first_residual=residuals[0] if residuals else 0.0))
    if state.sizes:
        if math.isclose(point.residual, residuals[-1], rel_tol=0.1, abs_tol=point.tolerance):
            return point, state
        state = State(preconditioner=state.preconditioner)
    return point, replace(
        state,
        radius=method.radius,
        first_cost=point.cost,
        first_residual=residuals[0] if residuals else point.residual,
        previous_residual=point.residual,
        least_residual=point.residual,
        sizes=point.sizes,
    )
