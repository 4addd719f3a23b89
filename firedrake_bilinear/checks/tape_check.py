"""Checking a tape before a long run: replay, derivatives, and the model run again."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyadjoint import Tape, set_working_tape, stop_annotating

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.controls.space import ControlSpace, check_controls
from firedrake_bilinear.controls.start import problem_bounds, start_vector
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.ranks import together
from firedrake_bilinear.tape import (
    DEFAULT_MEMORY_BUDGET,
    choose_functional,
    numerical_failures,
    tape_preserved,
    taped_controls,
    taped_value,
    team_of,
)

_ADVICE = {
    "replay": "The tape does not compute what the script did. Look for writes to .dat.data, "
    "assign with a subset, work done while annotation was paused, or loose solver tolerances.",
    "gradient": "The derivative is not that of the functional. Tighten the solver tolerances, "
    "and look for abs, max or conditional at their kinks.",
    "Hessian": "Hessian actions do not match the change in the gradient. Look for terms that have "
    "only one derivative, or for a block of your own with a wrong evaluate_hessian_component.",
    "symmetry": "The Hessian is not symmetric, so CG may fail. Tighten the linear solvers' "
    "tolerances, and check the second-order methods of blocks of your own.",
    "model": "Away from the start, the model gives another J than the tape. It does something that "
    "is not recorded: a write to .dat.data, bc.apply(), assign with a subset, a float taken from "
    "the state, or a branch on the control. Or its solver tolerances are loose.",
    "model gradient": "The tape's derivative is not that of the model, which depends on the "
    "control in a way that is not recorded. Or its solver tolerances are loose.",
}
_LIMITS = {
    "replay": 1e-6,
    "gradient": 1e-5,
    "Hessian": 1e-4,
    "symmetry": 1e-7,
    "model": 1e-6,
    "model gradient": 1e-4,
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
    doubts: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return all(check.passed for check in self.checks.values())

    def __repr__(self) -> str:
        lines = [f"Checked on the {self.tape}."]
        for name, check in self.checks.items():
            lines.append(f"  {name:14} {'ok    ' if check.passed else 'FAILED'} {check.error:.1e}")
            lines.extend([] if check.passed else [f"    {check.advice}"])
        return "\n".join([*lines, *(f"  in doubt: {doubt}" for doubt in self.doubts)])


def check_tape(
    rf: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    model: Callable[[Any], Any] | None = None,
    quiet: bool = False,
) -> TapeReport:
    """Test the derivatives that the solver would use, near the tape's point and within the bounds.

    ``model`` takes the controls as ``rf`` does and returns J. It is run again, untaped, at points
    away from the start. The report is printed, and the tape is left as it was found.
    """
    problem = bounded_problem(rf, lower, upper)
    if model is not None and not callable(model):
        raise InputError(f"model must be a function from the controls to J, not {model!r}.")
    names = [name for name in _ADVICE if model or "model" not in name]
    errors, advice = dict.fromkeys(names, math.inf), dict(_ADVICE)
    team = team_of(rf)
    with together(team.world), stop_annotating(), tape_preserved(rf):
        controls = [control.control for control in rf.controls]
        check_controls(controls)
        recorded = taped_value(rf)
        functional = choose_functional(rf, fast=True, memory_budget=DEFAULT_MEMORY_BUDGET)
        space = ControlSpace(controls, [None] * len(controls), team=team)
        box = Box(*problem_bounds(problem, space), np.zeros(space.size))
        u = start_vector(taped_controls(rf), space)
        objective = Objective(functional, space, box)
        try:
            value = objective.value(u)
            errors["replay"] = 0.0 if recorded is None else _relative(value, recorded)
            errors.update(_derivative_errors(objective, u))
            errors.update(_model_errors(objective, u, model) if model else {})
        except EvaluationError as error:
            advice = dict.fromkeys(advice, f"The model fails near this control: {error}.")
        finally:
            functional.release()
    limits = {**_LIMITS, **({"symmetry": _LIMITS["Hessian"]} if objective.hessian_fault else {})}
    faults = dict(functional.findings.faults)
    if len(functional.unused_controls) == len(rf.controls):
        faults["gradient"] = "The functional does not depend on the control. Is annotation on?"
    for name, message in faults.items():
        advice[name] = message
        errors[name] = errors[name] if errors[name] > limits[name] else math.inf
    checks = {name: Check(errors[name], limits[name], advice[name]) for name in errors}
    report = TapeReport(checks, functional.description, functional.findings.all_doubts)
    if not quiet and team.world.rank == 0:
        print(report, flush=True)
    return report


def _model_errors(
    objective: Objective, start: Array, model: Callable[[Any], Any]
) -> dict[str, float]:
    """Compare with the model at two points that have nothing uniform or zero about them."""
    space, rf = objective.space, objective.functional.rf
    probes = []
    for seed, share in enumerate((0.3, -0.1)):
        for reach in (share, share / 10, share / 100):
            u, room = _nearby(objective, start, reach, seed)
            with suppress(EvaluationError):
                v = room * (1 + space.noise(seed + 3)) / 2
                value, gradient = objective.value(u), objective.gradient()
                probes.append((u, v, value, space.dot(gradient, v), space.dot(np.abs(gradient), v)))
                break
        else:
            raise EvaluationError("it has no value at any point that was tried")

    # The model runs last, for it may change Constants and Functions that the tape reads.
    def run(u: Array) -> float:
        controls = rf.controls.delist(space.functions(u))
        with (
            together(space.team.world),
            set_working_tape(Tape()),
            stop_annotating(),
            numerical_failures(),
        ):
            value = model(controls)
        value = value[0] if isinstance(value, tuple | list) and value else value  # and constraints
        if not isinstance(value, Real):
            raise InputError(f"model must return J as a number, not a {type(value).__name__}.")
        return objective.functional.total(float(value), near=probes[0][2])

    values, slopes = [], []
    for u, v, value, slope, scale in probes:
        values.append(_relative(run(u), value))
        error = math.inf
        for h in (1e-2, 1e-3, 1e-1):
            error = min(error, _relative((run(u + h * v) - run(u - h * v)) / (2 * h), slope, scale))
            if error <= _LIMITS["model gradient"]:
                break
        slopes.append(error)
    return {"model": float(np.max(values)), "model gradient": float(np.max(slopes))}


def _nearby(objective: Objective, start: Array, share: float, seed: int) -> tuple[Array, Array]:
    """A point up to ``share`` of the control's size away, and the room on both sides of it."""
    space, box = objective.space, objective.box
    width = box.upper - box.lower
    room = np.minimum(abs(share) * space.magnitude(start, width), width / 8)
    inside = np.clip(start, box.lower + 3 * room, box.upper - 3 * room)
    return inside + math.copysign(1, share) * room * (1 + space.noise(seed)) / 2, room


def _derivative_errors(objective: Objective, start: Array) -> dict[str, float]:
    """Compare with central differences, at a point nearby that has room on both sides."""
    space = objective.space
    u, room = _nearby(objective, start, 0.01, 2)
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
