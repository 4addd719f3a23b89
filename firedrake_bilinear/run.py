"""One run of the iteration: its history, its progress lines and its result so far."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .newton import Iterate, Newton
from .result import Record, Result


class Run:
    """``history`` is what a checkpoint held before the iterate that this run starts from."""

    def __init__(self, newton: Newton, start: Iterate, history: list[Record], prints: bool) -> None:
        self.newton, self.latest, self.history = newton, start, history
        self._prints = prints
        self._counted = (0, 0)
        self._is_resumed = bool(history)

    def add(self, iterate: Iterate) -> None:
        objective = self.newton.objective
        work, history = objective.functional.work, list(self.history)
        record = Record(
            iteration=len(history),
            objective=objective.sign * iterate.value,
            residual=iterate.residual,
            state_solves=work.evaluations - self._counted[0],
            newton_steps=work.newton_steps - self._counted[1],
        )
        if iterate.step is None:
            self.say(
                f"{'j':>3}  {'objective':<23}  {'residual':<8}  {'step':<8}  {'CG':>3}  solves"
            )
        else:
            history[-1] = replace(
                history[-1], step=iterate.step, cg_iterations=iterate.cg_iterations
            )
        if iterate.step is not None or not self._is_resumed:
            history.append(record)
        self.latest, self.history = iterate, history
        self._counted = (work.evaluations, work.newton_steps)
        step = f"{iterate.step:.2e}  {iterate.cg_iterations:3}" if iterate.step is not None else ""
        self.say(
            f"{len(history) - 1:3}  {record.objective:< 23.16e}  {record.residual:.2e}  {step:13}"
            f"  {record.state_solves:6}"
        )

    def say(self, line: str) -> None:
        if self._prints:
            print(line, flush=True)

    def result(self, reason: str) -> Result:
        objective, nu, at = self.newton.objective, self.newton.nu, self.latest
        space, box, functional = objective.space, objective.box, objective.functional
        sets = box.sets(at.control - at.gradient / nu, nu)
        active = ~sets.inactive & space.support
        lower = active & (sets.value == box.lower)
        upper = active & (sets.value == box.upper) & ~lower
        masks = {"lower": lower, "upper": upper, "zero": active & ~lower & ~upper}
        masks["inactive"] = sets.inactive

        def functions(vector: Any, prefix: str) -> Any:
            return functional.controls.delist(space.functions(vector, prefix))

        state, adjoint = functional.last_solve() if math.isfinite(at.value) else (None, None)
        fault = objective.hessian_fault
        differences = f"; Hessian actions from differences of derivatives, because {fault}"
        largest_nu = [0.0] * len(space.spaces)
        for field, value in zip(space.fields, self.newton.tikhonov, strict=True):
            largest_nu[field.control] = max(largest_nu[field.control], value)
        return Result(
            control=functions(at.control, ""),
            objective=objective.sign * at.value,
            residual=at.residual,
            converged=at.converged,
            reason=reason,
            history=self.history,
            active_lower=functions(lower, "lower-active "),
            active_upper=functions(upper, "upper-active "),
            active_zero=functions(masks["zero"], "zero-active "),
            active=functions(active, "active "),
            inactive=functions(sets.inactive, "inactive "),
            multiplier=functions(
                np.where(active, -at.gradient, sets.slope * sets.inactive), "multiplier of "
            ),
            state=state,
            adjoint=adjoint,
            measures={name: space.measure(mask) for name, mask in masks.items()},
            tikhonov=functional.controls.delist(largest_nu),
            tape=functional.description + (differences if fault else ""),
            work=replace(functional.work),
        )
