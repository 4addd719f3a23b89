"""The semismooth Newton iteration for F(u) = u − Proj(u − ∇J(u)/ν) = 0.

Each algorithm yields its iterates from u₀ on, and ends with one that is ``converged``.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firedrake_bilinear.controls.space import Array
from firedrake_bilinear.errors import EvaluationError

from .inactive_system import InactiveSystem, NegativeCurvature
from .model_step import MAX_PASSES, ModelStep, QuadraticModel
from .objective import Objective

#: The tolerance of the paper's stopping rule, of its CG and of its state solves.
PAPER_TOLERANCE = 5e-14
#: The relative error of a computed J.
ROUNDING = 1e-13
#: A smaller shift is dropped. It is small because an estimated ν can be far too large.
SMALLEST_SHIFT = 1e-4
#: Models tried in one iteration before giving up. Each has at least twice the last one's shift.
MAX_ATTEMPTS = 40
#: Tiny steps in a row on which J contradicts its own model, before the cause is taken to be noise.
MAX_NOISY_STEPS = 6


class Stalled(Exception):
    """No step makes progress. The message says why, and what to try."""


@dataclass(frozen=True)
class Iterate:
    control: Array
    value: float  # with the L¹ cost
    gradient: Array
    residual: float
    step: float | None = None  # δ of the step that led here
    cg_iterations: int = 0  # of that step
    shift: float = 0.0  # for the next step
    passes: int = 1  # that the next step may spend on its masks
    converged: bool = False


class Newton:
    """What the two algorithms share. ``tikhonov`` has ν for each field."""

    SUCCESS = "the residual is within the tolerance"
    MEND = "Run check_tape"
    STATE_ACCURACY = ROUNDING

    def __init__(self, objective: Objective, tikhonov: list[float], tolerance: float) -> None:
        self.objective, self.space, self.box = objective, objective.space, objective.box
        self.tikhonov, self.nu = tikhonov, self.space.spread_fields(tikhonov)
        # On a small domain every L² norm is small, and the tolerance must not come for free.
        self.tolerance = tolerance * min(1.0, math.sqrt(self.space.volume))
        self.system = InactiveSystem(self.space, self.nu)

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        raise NotImplementedError

    def iterate(self, u: Array, value: float, gradient: Array) -> Iterate:
        residual = self.space.norm(u - self.box.prox(u - gradient / self.nu, self.nu))
        return Iterate(u, value, gradient, residual)

    def _accept(self, old: Iterate, new: Iterate) -> Iterate:
        self.objective.accept(new.gradient)
        step = self.space.norm(new.control - old.control) / max(1, self.space.norm(new.control))
        count, self.system.iterations = self.system.iterations, 0
        return replace(new, step=step, cg_iterations=count)


class PaperNewton(Newton):
    """Algorithms 2 and 3 of the paper: full steps, exact solves, and its stopping rule."""

    SUCCESS = "the step or the change in J is at the level of rounding"
    MEND = "The default algorithm is safeguarded against this"
    STATE_ACCURACY = PAPER_TOLERANCE

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        objective, now = self.objective, start
        objective.functional.set_accuracy(hessian=PAPER_TOLERANCE)
        yield now
        while not now.converged:
            u = now.control
            sets = self.box.sets(u - now.gradient / self.nu, self.nu)
            held = np.where(sets.inactive, u, sets.value)
            b = -(now.gradient + sets.slope + objective.hessian(held - u)) * sets.inactive
            problem = (objective.hessian, sets.inactive, b, PAPER_TOLERANCE * self.system.norm(b))
            try:
                v, _ = self.system.solve(*problem)
            except NegativeCurvature:
                v = self.system.solve_indefinite(*problem)
            u = held + v
            new = self._accept(now, self.iterate(u, objective.cost(u), objective.gradient()))
            assert new.step is not None
            unchanged = abs(new.value - now.value) <= sys.float_info.epsilon * abs(now.value)
            now = replace(new, converged=new.step < PAPER_TOLERANCE or unchanged)
            yield now


class SafeguardedNewton(Newton):
    """Feasible, monotone steps towards the minimiser of a shifted quadratic model.

    The model's Hessian is H + shift·ν. The shift rises where the curvature is negative, the
    masks do not settle or J disagrees, and falls back to zero, where this is Newton's method.
    """

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        self._start, self._shift, self._passes = start, start.shift, start.passes
        now, self._noisy_steps = start, 0
        least = previous = start.residual
        while True:
            converged = now.residual <= self.tolerance
            now = replace(now, shift=self._shift, passes=self._passes, converged=converged)
            yield now
            if now.converged:
                return
            now, previous = self._accept(now, self._step(now, previous)), now.residual
            if now.residual <= least / 2:
                least, self._noisy_steps = now.residual, 0

    def _step(self, now: Iterate, previous: float) -> Iterate:
        space, u = self.space, now.control
        size = max(space.norm(u), self._start.residual)
        # If quadratic convergence can make this step the last, a rough one would waste a solve.
        may_finish = now.residual * (now.residual / previous) ** 2 <= self.tolerance
        rough = 0.0 if may_finish else min(0.1, now.residual / size)
        forcing = max(rough, 0.1 * self.tolerance / now.residual, 1e-8)
        self._set_accuracy(now, forcing)
        rounding, failure = ROUNDING * abs(now.value), None
        for _ in range(MAX_ATTEMPTS):
            if self._noisy_steps >= MAX_NOISY_STEPS:
                raise Stalled(_NOISE)
            model = self._descent(now, forcing, rounding)
            if model is None:
                continue
            s = model.control - u
            weight = space.dot(s, self.nu * s)
            predicted = model.change - self._shift * weight / 2
            slope = space.dot(now.gradient, s) + self.objective.l1_change(u, model.control)
            new, change, failure = self._try(now, model.control, predicted)

            is_resolved = predicted < -10 * rounding
            agreement = change / predicted if is_resolved else 1.0 if new else -math.inf
            # The curvature that the model lacked along this step, within reason.
            lacking = min(2 * (change - predicted), 10 * (self._shift * weight + abs(slope)))
            self._adapt(agreement, lacking / (weight or 1.0), model.exhausted)
            if is_resolved and abs(agreement - 1) < 0.5:
                self._noisy_steps = 0
            elif failure is None and (space.norm(s) <= 1e-3 * size or not is_resolved):
                self._noisy_steps += 1

            if new is None and slope < 0:
                length = min(0.5, max(0.1, -slope / (2 * (change - slope))))
                shortened = self.box.project(u + length * s)
                new, _, failure = self._try(now, shortened, length * predicted)
            if new:
                return new
            if space.norm(s) <= 1e-9 * size:
                break
        raise Stalled(_NOISE if failure is None else _WALL.format(failure))

    def _set_accuracy(self, now: Iterate, forcing: float) -> None:
        """Ask of the tape only the digits that the tolerance and this step can use."""
        size = self.space.norm(now.control) + self.space.norm(now.gradient / self.nu)
        needed = max(1e-3 * self.tolerance / size, 1e-15)
        self.objective.functional.set_accuracy(
            state=min(needed, ROUNDING), adjoint=min(needed, 1e-11)
        )

    def _descent(self, now: Iterate, forcing: float, rounding: float) -> ModelStep | None:
        """A step that lowers the model, or ``None`` after raising the shift."""
        quadratic = QuadraticModel(
            self.objective, self.system, now.control, now.gradient, self._shift, forcing
        )
        try:
            model = quadratic.minimise(self._passes)
        except NegativeCurvature as found:
            self._shift = max(4 * self._shift, self._shift - 3 * found.curvature, SMALLEST_SHIFT)
            return None
        if model.change < 0 or (model.change <= rounding and not model.exhausted):
            return model
        self._shift = max(10 * self._shift, 10.0)
        return None

    def _adapt(self, agreement: float, lacking: float, exhausted: bool) -> None:
        """``agreement`` is the change in J over the change that the model predicted."""
        # Further passes only pay where the model is as good as J itself.
        self._passes = min(10 * self._passes, MAX_PASSES) if abs(agreement - 1) < 0.03 else 1
        if agreement < 0.25:
            self._shift = max(2 * self._shift, 0.3 * lacking)
        elif exhausted:
            self._shift = max(self._shift, 1.0)
        elif agreement > 0.75:
            shift = self._shift / (100 if agreement > 0.95 else 4)
            self._shift = shift if shift >= SMALLEST_SHIFT else 0.0

    def _try(
        self, now: Iterate, u: Array, predicted: float
    ) -> tuple[Iterate | None, float, EvaluationError | None]:
        """The iterate at ``u`` if it is acceptable, the change in J, and any failure there."""
        # Rounding, cancellation or quadrature can hide a change this small. The residual decides.
        hidden = 1e3 * ROUNDING * abs(now.value) + 1e-7 * self._gain(now)
        try:
            value = self.objective.cost(u)
            change = value - now.value
            descends = change <= 1e-4 * min(predicted, 0) + ROUNDING * abs(now.value)
            if descends or max(change, -predicted) <= hidden:
                new = self.iterate(u, value, self.objective.gradient())
                if descends or new.residual <= now.residual / 2:
                    return new, min(change, predicted) if not descends else change, None
        except EvaluationError as failure:
            self.objective.restore()
            return None, math.inf, failure
        self.objective.restore()
        return None, change, None

    def _gain(self, now: Iterate) -> float:
        return max(self._start.value - now.value, 0.0)


_NOISE = (
    "the residual has reached its noise floor: the functional and its derivative no longer agree "
    "on a way down. Tighten the tolerances of the model's solvers, or raise 'tolerance'. "
    "If the residual is large, run check_tape: the model may not be smooth, or its "
    "quadrature may need fixing with dx(degree=...)"
)
_WALL = (
    "the model fails at every trial point near the last control ({}). "
    "Choose bounds within which it can be solved"
)
