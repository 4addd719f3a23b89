"""Newton's method for a state equation, keeping each Jacobian while it still contracts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError

#: A Jacobian that shrinks the error by less than this in a step is replaced.
SLOW = 0.1
#: Corrections this small, relative to the state, may be all rounding.
ROUNDING = 1e-10
SHORTEST_STEP = 2.0**-20


@dataclass
class StateNewton:
    residual: Callable[[Array], Array]
    linearise: Callable[[Array], None]
    solve: Callable[[Array, float], Array]  # with the latest Jacobian, to a relative tolerance
    norm: Callable[[Array], float]
    accuracy: float
    max_jacobians: int

    def damped(self, y: Array, fresh: bool) -> Array:
        """Solve from ``y``. ``fresh`` says whether the Jacobian was taken there.

        A step counts when the next correction, from the same Jacobian, is shorter:
        Deuflhard's monotonicity test, which no scaling of the equations can upset.
        """
        floor = 1e-3 * self.norm(y)  # for solutions that are zero
        residual = self.residual(y)
        step, size = self._correction(residual)
        if size <= self.accuracy * self.norm(y):
            return y
        length, jacobians = 1.0, int(fresh)
        while math.isfinite(size) and length >= SHORTEST_STEP:
            trial = y + length * step
            trial_residual = self.residual(trial)
            following, following_size = self._correction(trial_residual)
            rate = following_size / size
            if rate < 1 - length / 4:
                y, residual, step, size = trial, trial_residual, following, following_size
                length, fresh = min(1.0, 4 * length), False
                if rate * size <= self.accuracy * max(self.norm(y), floor):
                    return y + step
                if rate <= SLOW:
                    continue
            if size <= ROUNDING * max(self.norm(y), floor) and (fresh or rate > 0.5):
                return y
            if fresh:
                length /= 4 if rate > 10 else 2
            elif (jacobians := jacobians + 1) > self.max_jacobians:
                break
            else:
                self.linearise(y)
                (step, size), fresh = self._correction(residual), True
                if size == 0:
                    return y
        raise EvaluationError("Newton's method diverged on a state equation")

    def plain(self, y: Array) -> Array:
        """Full steps, each from a new Jacobian, until the relative step is below ``accuracy``."""
        previous = math.inf
        for _ in range(self.max_jacobians):
            self.linearise(y)
            step, size = self._correction(self.residual(y), self.accuracy)
            if not math.isfinite(size):
                break
            y = y + step
            scale = self.norm(y)
            if size <= self.accuracy * scale or previous / 2 < size <= ROUNDING * scale:
                return y
            previous = size
        raise EvaluationError("Newton's method diverged on a state equation")

    def _correction(self, residual: Array, rtol: float = SLOW / 4) -> tuple[Array, float]:
        if not math.isfinite(self.norm(residual)):
            return residual, math.inf
        step = -self.solve(residual, rtol)
        size = self.norm(step)
        return step, size if math.isfinite(size) else math.inf
