"""Checking a tape before a long run: replay, gradient, Hessian and symmetry."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.bounds import read_bounds
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.controls.start import taped_control
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.tape import DEFAULT_MEMORY_BUDGET, choose_functional, taped_value

_ADVICE = {
    "replay": "The tape does not compute what the script did. Look for writes to .dat.data, "
    "assign with a subset, work done while annotation was paused, or loose solver tolerances.",
    "gradient": "The derivative is not that of the functional. Tighten the solver tolerances, fix "
    "the quadrature with dx(degree=...), and look for abs, max or conditional at their kinks.",
    "Hessian": "Hessian actions do not match the change in the gradient. Look for terms that have "
    "only one derivative, or for a block of your own with a wrong evaluate_hessian_component.",
    "symmetry": "The Hessian is not symmetric, so CG may fail. Tighten the linear solvers' "
    "tolerances, and check the second-order methods of blocks of your own.",
}


@dataclass(frozen=True)
class Check:
    error: float  # relative
    limit: float
    advice: str

    @property
    def passed(self) -> bool:
        return self.error <= self.limit


@dataclass(frozen=True, repr=False)
class TapeReport:
    """True if every check passed."""

    checks: dict[str, Check]
    tape: str

    def __bool__(self) -> bool:
        return all(check.passed for check in self.checks.values())

    def __repr__(self) -> str:
        lines = [f"Checked on the {self.tape}."]
        for name, check in self.checks.items():
            lines.append(f"  {name:9} {'ok    ' if check.passed else 'FAILED'} {check.error:.1e}")
            lines.extend([] if check.passed else [f"    {check.advice}"])
        return "\n".join(lines)


def check_tape(rf: Any, lower: Any = None, upper: Any = None, *, quiet: bool = False) -> TapeReport:
    """Test the derivatives that the solver would use, near the tape's point and within the bounds.

    It costs about ten evaluations, prints its report and leaves the tape at its point.
    """
    pairs = bounded_problem(rf, lower, upper).bounds
    with stop_annotating():
        space = ControlSpace([control.control for control in rf.controls], [None] * len(pairs))
        box = Box(*read_bounds(space, *zip(*pairs, strict=True)), np.zeros(space.size))
        u = taped_control(rf, space)
        recorded = taped_value(rf)
        functional = choose_functional(rf, fast=True, memory_budget=DEFAULT_MEMORY_BUDGET)
        objective = Objective(functional, space, box)
        errors = dict.fromkeys(_ADVICE, math.inf)
        advice = dict(_ADVICE)
        try:
            value = objective.value(u)
            errors["replay"] = 0.0 if recorded is None else _relative(value, recorded)
            errors.update(_derivative_errors(objective, u))
            objective.value(u)
            functional.accept()
        except EvaluationError as error:
            advice = dict.fromkeys(advice, f"The model fails near this control: {error}.")
        finally:
            functional.publish()
            functional.release()
    if len(functional.unused_controls) == len(pairs):
        errors["gradient"] = math.inf
        advice["gradient"] = "The functional does not depend on the control. Is annotation on?"
    loose = objective.hessian_fault is not None
    limits = {
        "replay": 1e-6,
        "gradient": 1e-5,
        "Hessian": 1e-4,
        "symmetry": 1e-4 if loose else 1e-7,
    }
    checks = {name: Check(errors[name], limits[name], advice[name]) for name in errors}
    report = TapeReport(checks, functional.description)
    if not quiet and space.comm.rank == 0:
        print(report, flush=True)
    return report


def _derivative_errors(objective: Objective, start: Array) -> dict[str, float]:
    """Compare with central differences, at a point nearby that has room on both sides."""
    space, box = objective.space, objective.box
    room = np.minimum(0.01 * (space.max(np.abs(start)) or 1.0), (box.upper - box.lower) / 8)
    u = np.clip(start + room * (1 + space.noise(2)) / 2, box.lower + 2 * room, box.upper - 2 * room)
    # A direction with a mean reaches the smooth modes, where the state equation acts most.
    v, w = (room * (1 + space.noise(seed)) / 2 for seed in (0, 1))
    objective.value(u)
    gradient = objective.gradient()
    objective.accept(gradient)
    Hv, Hw = objective.hessian(v), objective.hessian(w)
    errors: dict[str, list[float]] = {"gradient": [], "Hessian": []}
    for h in (1e-1, 1e-2, 1e-3):
        (ahead, slope_ahead), (behind, slope_behind) = (
            (objective.value(u + step * v), objective.gradient()) for step in (h, -h)
        )
        scale = space.norm(gradient) * space.norm(v)
        errors["gradient"].append(
            _relative((ahead - behind) / (2 * h), space.dot(gradient, v), scale)
        )
        change = (slope_ahead - slope_behind) / (2 * h)
        floor = 1e-6 * space.norm(gradient)
        errors["Hessian"].append(space.norm(change - Hv) / (max(space.norm(Hv), floor) or 1.0))
    scale = space.norm(Hv) * space.norm(w)
    symmetry = _relative(space.dot(Hv, w), space.dot(v, Hw), scale)
    return {**{name: min(values) for name, values in errors.items()}, "symmetry": symmetry}


def _relative(found: float, expected: float, scale: float = 0.0) -> float:
    return abs(found - expected) / (max(abs(found), abs(expected), scale) or 1.0)
