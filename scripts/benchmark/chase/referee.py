"""The referee that stops a method once its objective and its constraints are near enough."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from firedrake.adjoint import Control, ReducedFunctional

from scripts.benchmark.cases.limited import Limited
from scripts.benchmark.methods import Finished

#: The relative error in J, and the violation, at which a peer has finished.
ACCURACY = 1e-7
#: An objective that tends to zero has no relative error, and must only fall this far.
NEARLY_ZERO = 1e-8


class Referee:
    """``gap`` is the least error so far, in units of what is allowed. ``optimum`` may be zero."""

    def __init__(self, problem: Limited, optimum: float, cap: float) -> None:
        self.problem, self.optimum, self.cap = problem, optimum, cap
        self.gap, self.seconds = math.inf, None
        self.started = time.perf_counter()

    def watched(self, functional: Any, riesz_map: str) -> Any:
        """``functional`` of the problem's control, under the referee's eye."""
        return ReducedFunctional(
            functional,
            Control(self.problem.rf.controls[0].control, riesz_map=riesz_map),
            tape=self.problem.rf.tape,
            eval_cb_post=self.look,
            hessian_cb_pre=self.check_end,
        )

    def look(self, *_: Any) -> None:
        """At the point where the tape stands, off the clock."""
        now = time.perf_counter()
        error = abs(self.problem.rf.functional.block_variable.saved_output - self.optimum)
        gap = error / (ACCURACY * abs(self.optimum) or NEARLY_ZERO)
        self.gap = min(self.gap, max(gap, self._violation() / ACCURACY))
        self.started += time.perf_counter() - now
        self.check_end()

    def check_end(self, *_: Any) -> None:
        if self.gap <= 1 or time.perf_counter() - self.started > self.cap:
            self.stop_clock()
            raise Finished

    def stop_clock(self) -> None:
        self.seconds = self.seconds or time.perf_counter() - self.started

    def _violation(self) -> float:
        worst = 0.0
        for quantity, lower, upper in self.problem.limits:
            values = values_of(quantity)
            worst = max(worst, np.abs(values - np.clip(values, lower, upper)).max())
        return worst


def values_of(quantity: Any) -> Any:
    """Of a number or a Function, at the tape's latest point."""
    value = quantity.block_variable.saved_output
    return np.array([float(value)]) if isinstance(value, float) else value.dat.data_ro
