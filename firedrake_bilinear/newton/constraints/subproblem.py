"""The SQP step: the minimiser of the Lagrangian's model under the linearised constraints."""

from __future__ import annotations

from dataclasses import replace

from firedrake_bilinear.newton.bounds.subproblem import BoundSubproblem
from firedrake_bilinear.newton.state import Point, State, Status, Step, Verdict
from firedrake_bilinear.newton.trust_region import trust_box

from .augmented_model import AugmentedModel
from .infeasibility import check_infeasibility, unreached_violation
from .multipliers import LOOSEST_FORCING, MethodOfMultipliers
from .problem import ConstrainedProblem
from .scales import Scales

#: A large ρ magnifies the error of a Hessian action's solves, so they are nearly exact.
ACCURACY = 1e-12


class ConstrainedSubproblem:
    """The preconditioner keeps up to ``rank`` directions of H, and ``capacity`` rows of A."""

    def __init__(self, problem: ConstrainedProblem, rank: int, capacity: int) -> None:
        self._problem, self._capacity = problem, capacity
        self._bounds = BoundSubproblem(problem, rank)

    def linearise(self, point: Point, state: State) -> State:
        self._problem.objective.functional.set_accuracy(hessian=ACCURACY)
        if len(state.merit_penalties) != (groups := self._problem.limits.groups):
            state = replace(state, merit_penalties=(0.0,) * groups)
        return self._bounds.linearise(point, state)

    def solve(self, point: Point, state: State) -> tuple[Step | Verdict, State]:
        problem, bounds = self._problem, self._bounds
        if verdict := unreached_violation(problem, point):
            return verdict, state
        box = trust_box(problem.objective, point.control, state.radius)
        preconditioner = bounds.preconditioner(state)
        model = AugmentedModel(problem, point, state, box, preconditioner, self._capacity)
        scales = Scales(problem, point, preconditioner.level)
        method = MethodOfMultipliers(problem, point, state, model, scales)
        method.run(bounds.forcing(point, state, LOOSEST_FORCING))
        model.preconditioner.flush()

        step, merit_penalties = method.step()
        step = replace(step, status=bounds.status(step.control, box, model.is_convex, state))
        state = replace(
            state,
            preconditioner=preconditioner.known,
            actions=state.actions + step.actions,
            merit_penalties=tuple(merit_penalties.tolist()),
            penalty=0.0 if method.is_elastic.any() else method.penalty,
            actions_without_rows=model.actions_without_rows,
        )
        if method.is_elastic.any() and step.status is not Status.UNBOUNDED:
            return check_infeasibility(problem, point, step, model.slopes) or step, state
        return step, state
