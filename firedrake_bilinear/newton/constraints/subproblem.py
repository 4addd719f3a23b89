"""The SQP step: the minimiser of the Lagrangian's model under the linearised constraints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firedrake_bilinear.newton.bounds.subproblem import USUAL_RANK, BoundSubproblem
from firedrake_bilinear.newton.state import Point, State, Status, Step, Verdict
from firedrake_bilinear.newton.trust_region import trust_box

from .infeasibility import check_infeasibility, unreached_violation
from .problem import ConstrainedProblem
from .qp.augmented_model import AugmentedModel
from .qp.kkt import KKTSystem
from .qp.rows import Rows
from .qp.saddle_point import Unfactorisable
from .scales import Scales
from .steering import LOOSEST_FORCING, Steering

#: A large ρ magnifies the error of a Hessian action's solves, so they are nearly exact.
ACCURACY = 1e-12
#: π may fall only to a share of itself, which shrinks by this factor each time. So it settles.
DAMPING = 1.2


class ConstrainedSubproblem:
    """The preconditioner keeps up to ``rank`` directions of H."""

    def __init__(self, problem: ConstrainedProblem, rank: int) -> None:
        self._problem, self._rows = problem, Rows(problem)
        self._bounds = BoundSubproblem(problem, min(rank, USUAL_RANK))  # each costs a KKT solve

    def linearise(self, point: Point, state: State) -> State:
        self._problem.objective.functional.set_accuracy(hessian=ACCURACY)
        if len(state.merit_penalties) != (groups := self._problem.limits.groups):
            state = replace(state, merit_penalties=(0.0,) * groups)
        return self._bounds.linearise(point, state)

    def solve(self, point: Point, state: State) -> tuple[Step | Verdict, State]:
        if verdict := unreached_violation(self._problem, point):
            return verdict, state
        try:
            return self._solve(point, state)
        except Unfactorisable:
            self._rows.has_blocks = False
            return self._solve(point, state)
        finally:
            self._rows.release()

    def _solve(self, point: Point, state: State) -> tuple[Step | Verdict, State]:
        assert point.dual
        problem, bounds = self._problem, self._bounds
        box = trust_box(problem.objective, point.control, state.radius)
        preconditioner = bounds.preconditioner(state)
        kkt = KKTSystem(problem.metric, preconditioner, point.dual.linearisation.jacobian)
        scales = Scales(problem, point, preconditioner.level)
        model = AugmentedModel(problem, point, state, box, kkt, scales.schur, self._rows)
        steering = Steering(problem, point, state, model, scales)
        steering.run(bounds.forcing(point, state, LOOSEST_FORCING))

        step, penalties = steering.step()
        step = replace(step, status=bounds.status(step.control, box, model.is_definite, state))
        if step.status is Status.UNBOUNDED:  # the step will not be tried
            penalties = np.array(state.merit_penalties)
        has_fallen, is_elastic = np.any(penalties < state.merit_penalties), steering.elastic.any()
        state = replace(
            state,
            preconditioner=preconditioner.known,
            actions=state.actions + step.actions,
            merit_penalties=tuple(penalties.tolist()),
            penalty_damping=state.penalty_damping * (DAMPING if has_fallen else 1),
            penalty=0.0 if is_elastic else steering.penalty,
            actions_without_rows=model.actions_without_rows,
        )
        if is_elastic and step.status is not Status.UNBOUNDED:
            slopes, resistance = model.end.slopes, scales.resistance
            found = check_infeasibility(problem, point, step, slopes, resistance, penalties)
            return found or step, state
        return step, state
