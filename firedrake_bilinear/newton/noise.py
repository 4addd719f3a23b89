"""Why no step can leave a point. The cause is measured before it is named."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from firedrake_bilinear.errors import EvaluationError

from .problem import Problem
from .state import Point, State, Step

#: An error explains a stall if it is at least this share of what the step was to gain.
EXPLAINS = 0.1
#: The shares of the last step at which the model is sampled.
SAMPLES = (1.0, 0.6, 0.3)


def why_stalled(
    problem: Problem, point: Point, step: Step, state: State, failure: EvaluationError | None
) -> str:
    """After ``step``, the last of many that have failed."""
    if failure is not None:
        return (
            f"the model fails at every trial point near the last control ({failure}). "
            "Choose bounds within which it can be solved"
        )
    if fault := problem.objective.functional.find_wrong_derivative():
        return fault
    in_value, in_residual = _noise(problem, point, step, state)
    measured = f"the noise is {in_value:.1e} in J, and {in_residual:.1e} in the residual"
    is_hidden = in_value > problem.rounding(point, state) and in_value >= EXPLAINS * -step.predicted
    if is_hidden or in_residual >= EXPLAINS * point.residual:
        return (
            f"the residual has reached its noise floor. Over a tiny step, {measured}. "
            "Tighten the tolerances of the model's solvers, or raise 'tolerance'. "
            "If the residual is large, run check_tape: the model may not be smooth"
        )
    return (
        f"no step makes progress at a residual of {point.residual:.1e}, although the model is "
        f"accurate: {measured}. There may be no multipliers here, as at a cusp of the constraints. "
        "Start from another control, or raise 'tolerance'"
    )


def _noise(problem: Problem, point: Point, step: Step, state: State) -> tuple[float, float]:
    """How far the cost and the residual are from a smooth model's, along ``step``."""
    objective, space, u = problem.objective, problem.space, point.control
    # A step that has vanished would not even show the rounding.
    s = objective.box.project(step.control + 10 * np.spacing(u) * space.noise()) - u
    multipliers = point.dual.multipliers if point.dual else None
    drifts = []  # of the constraints, over the length
    in_value = in_residual = 0.0
    with suppress(EvaluationError):
        slope = objective.gradient_of_cost()
        action = objective.hessian(s)
        for t in SAMPLES:
            try:
                new = problem.differentiate(problem.evaluate(u + t * s), multipliers, point, state)
                change = t * space.dot(slope + objective.gradient_of_cost(), s) / 2
            finally:
                objective.restore()
            change += problem.metric.l1_change(u, new.control)
            in_value = max(in_value, abs(new.cost - point.cost - change))
            error = (new.gradient - point.gradient - t * action) * point.sets.inactive
            error = problem.residual_metric.solve(error, point.sets.inactive)
            in_residual = max(in_residual, space.norm(error))
            drifts.append((new.constraints - point.constraints) / t)
    if point.dual and drifts:
        error = np.ptp(drifts, axis=0) / point.dual.tolerances * (point.dual.violations != 0)
        in_residual = max(
            in_residual,
            point.tolerance * space.team.world.allreduce(error.max(initial=0.0), MPI.MAX),
        )
    return in_value, in_residual
