"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.checks.certificate import Certificate
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.newton.problem import Problem
from firedrake_bilinear.newton.state import Ending, Iterate
from firedrake_bilinear.tape import Work

from .constraints import Constraints


@dataclass(frozen=True)
class Record:
    """One iterate uⱼ. ``step`` and ``cg_iterations`` are of the step that left it, if any."""

    iteration: int
    objective: float
    residual: float
    state_solves: int  # evaluations of the model on the way here, rejected ones included
    newton_steps: int  # Jacobians that those took
    step: float | None = None  # δⱼ = ‖uⱼ₊₁ − uⱼ‖ / max(1, ‖uⱼ₊₁‖)
    cg_iterations: int | None = None
    violation: float | None = None  # the largest among the constraints, if there are any


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best control found, and how it was found.

    ``control``, ``multiplier`` and the sets are each a Function, or a list as the controls are.
    A set is 1 at its nodes and 0 elsewhere.
    """

    control: Any
    objective: float
    residual: float
    converged: bool
    reason: str
    history: list[Record]
    active_lower: Any
    active_upper: Any
    active_zero: Any  # held at zero by the L¹ cost
    active: Any
    inactive: Any
    multiplier: Any  # −∇J on the active set, and the slope of the L¹ cost elsewhere
    state: Any  # of the model's last solve; None on the stock tape
    adjoint: Any
    measures: dict[str, float]  # of the sets "lower", "upper", "zero" and "inactive"
    tikhonov: Any
    tape: str  # which path computed the derivatives, and why
    work: Work
    metric: str = ""  # in which the masks and the residual were found
    # These have an entry for each constraint: a number, or a Function for a Function.
    constraint_values: Sequence[Any] = ()
    constraint_multipliers: Sequence[Any] = ()  # μ in ∇J + Σ μ∇c + λ = 0
    constraint_active: Sequence[Any] = ()  # 1 where it is at a limit, with a multiplier
    constraint_violations: Sequence[float] = ()  # the largest, always a number
    doubts: tuple[str, ...] = ()  # about whether the tape is the model
    verified: bool = False  # whether the model, run again, agrees at this control
    certificate: Certificate | None = None  # if the parameters ask for one

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def __repr__(self) -> str:
        total = sum(self.measures.values()) or 1.0
        sets = ", ".join(
            f"{size / total:.1%} {name}"
            for name, size in self.measures.items()
            if size and self.history
        )
        violations = self.constraint_violations
        work = f"{self.work.evaluations} evaluations, {self.work.hessian_actions} Hessian actions"
        return "\n".join(
            [
                f"{'Converged' if self.converged else 'Not converged'}: {self.reason}",
                f"  objective   {self.objective:.16g}",
                f"  residual    {self.residual:.2e}",
                *([f"  violation   {max(violations):.2e}"] if violations else []),
                f"  iterations  {self.iterations}",
                f"  sets        {sets}",
                f"  work        {work}",
                f"  metric      {self.metric}",
                f"  derivatives {self.tape}",
                *(["  verified    the model, run again, agrees"] if self.verified else []),
                *(f"  in doubt    {doubt}" for doubt in self.doubts),
            ]
        )


def summarise(
    problem: Problem,
    at: Iterate,
    history: list[Record],
    last_solve: tuple[Any, Any],
    constraints: Constraints,
) -> Result:
    """The result at the iterate ``at``, whose state and adjoint are ``last_solve``."""
    objective, point, metric = problem.objective, at.point, problem.residual_metric
    largest_nu = [0.0] * len(problem.space.spaces)
    for field, value in zip(problem.space.fields, metric.tikhonov, strict=True):
        largest_nu[field.control] = max(largest_nu[field.control], value)
    limited: dict[str, Any] = {}
    if point.dual:
        multipliers = constraints.folded(point.dual.multipliers)
        limited = {
            "constraint_values": constraints.each(point.constraints, ""),
            "constraint_multipliers": constraints.each(multipliers, "multiplier of "),
            "constraint_active": constraints.each(multipliers != 0, "limited "),
            "constraint_violations": constraints.largest(point.dual.violations),
        }
    return Result(
        **limited,
        **_of_control(objective, point.control, point.gradient, point.sets),
        objective=objective.sign * point.cost,
        residual=point.residual,
        converged=at.verdict is not None and at.verdict.ending is Ending.CONVERGED,
        reason=at.verdict.reason if at.verdict else "still iterating",
        history=history,
        state=last_solve[0],
        adjoint=last_solve[1],
        tikhonov=objective.functional.controls.delist(largest_nu),
        metric=metric.description,
    )


def without_a_start(objective: Objective, u: Array, cause: Exception) -> Result:
    """The result where the model has no value at the first control ``u``."""
    controls = objective.functional.controls
    return Result(
        **_of_control(objective, u, np.zeros_like(u), objective.box.sets(u, np.ones_like(u))),
        objective=math.nan,
        residual=math.nan,
        converged=False,
        reason=f"the model fails at the starting control ({cause}). Check its data, or start "
        "from another one",
        history=[],
        state=None,
        adjoint=None,
        tikhonov=controls.delist([0.0] * len(controls)),
    )


def _of_control(objective: Objective, u: Array, gradient: Array, sets: Sets) -> dict[str, Any]:
    """The attributes that need no iteration."""
    space, box, functional = objective.space, objective.box, objective.functional
    active = ~sets.inactive & space.support
    lower = active & (sets.value == box.lower)
    upper = active & (sets.value == box.upper) & ~lower
    masks = {"lower": lower, "upper": upper, "zero": active & ~lower & ~upper}
    masks["inactive"] = sets.inactive

    def functions(vector: Any, prefix: str) -> Any:
        return functional.controls.delist(space.functions(vector, prefix))

    fault = objective.hessian_fault
    differences = f"; Hessian actions from differences of derivatives, because {fault}"
    multiplier = np.where(active, -gradient, sets.slope * sets.inactive)
    return {
        "control": functions(u, ""),
        "active_lower": functions(lower, "lower-active "),
        "active_upper": functions(upper, "upper-active "),
        "active_zero": functions(masks["zero"], "zero-active "),
        "active": functions(active, "active "),
        "inactive": functions(sets.inactive, "inactive "),
        "multiplier": functions(multiplier, "multiplier of "),
        "measures": {name: space.measure(mask) for name, mask in masks.items()},
        "tape": functional.description + (differences if fault else ""),
        "work": replace(functional.work),
        "doubts": functional.findings.all_doubts,
    }
