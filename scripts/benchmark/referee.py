"""The clock, and the rule by which every method has arrived."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

#: Relative errors in J, which also bound the violation. Every limit is of order one.
ACCURACIES = (1e-3, 1e-6)


class Finished(Exception):
    """The method has arrived, or is out of time."""


class Mark(NamedTuple):
    """A point that a method has evaluated, and what it had spent by then."""

    seconds: float
    sweeps: int
    objective: float
    violation: float

    def error(self, optimum: float) -> float:
        return max((self.objective - optimum) / abs(optimum), self.violation)


class Referee:
    """Its clock starts at once. Without an ``optimum`` it only takes notes."""

    def __init__(self, optimum: float | None = None, cap: float = math.inf) -> None:
        self._optimum, self._cap, self._started = optimum, cap, time.perf_counter()
        self.marks: list[Mark] = []
        self.sweeps, self.is_over = 0, False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def before_a_sweep(self) -> None:
        self._stop_if(self.seconds > self._cap)
        self.sweeps += 1

    def note(self, objective: float, violation: float) -> None:
        self.marks.append(mark := Mark(self.seconds, self.sweeps, objective, violation))
        self._stop_if(self._optimum is not None and mark.error(self._optimum) <= ACCURACIES[-1])

    def arrivals(self, optimum: float) -> list[Mark | None]:
        """The first point within each of the accuracies."""
        return [
            next((mark for mark in self.marks if mark.error(optimum) <= accuracy), None)
            for accuracy in ACCURACIES
        ]

    def _stop_if(self, is_due: bool) -> None:
        self.is_over |= is_due
        if self.is_over:
            raise Finished
