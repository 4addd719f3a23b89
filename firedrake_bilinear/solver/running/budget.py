"""The seconds and the Hessian actions that one solve may spend."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from firedrake_bilinear.newton.objective import Objective, ignore
from firedrake_bilinear.ranks import Team
from firedrake_bilinear.solver.parameters import Parameters


class OutOfBudget(Exception):
    """Raised on all ranks at once, from within whatever was about to spend more."""


class Budget:
    """``seconds`` and ``actions`` are what has been spent. The clock counts while it is running."""

    def __init__(self, settings: Parameters, team: Team) -> None:
        self._team = team
        self._most_seconds, self._most_actions = settings.max_seconds, settings.max_hessian_actions
        self.is_limited = min(self._most_seconds, self._most_actions) < math.inf
        self._since = time.monotonic()
        self.restart()

    def restart(self, seconds: float = 0.0, actions: int = 0) -> None:
        self.seconds, self.actions = seconds, actions
        #: Which limit has been reached, in words, if one has.
        self.ending = ""

    @contextmanager
    def running(self) -> Iterator[None]:
        self._since = time.monotonic()
        try:
            yield
        finally:
            self._read_clock()

    @contextmanager
    def enforced(self, objective: Objective, show: Callable[[int], None]) -> Iterator[None]:
        """On the work of ``objective``. ``show`` hears of that too."""

        def on_progress(actions: int) -> None:
            self._spend(actions)
            show(actions)

        objective.on_progress = on_progress
        try:
            yield
        finally:
            objective.on_progress = ignore

    def _spend(self, actions: int) -> None:
        if self.actions + actions > self._most_actions:
            raise self._spent(f"max_hessian_actions ({self._most_actions:.0f})")
        if self._most_seconds < math.inf and self._team.any(
            self._read_clock() > self._most_seconds
        ):
            raise self._spent(f"max_seconds ({self._most_seconds:g})")
        self.actions += actions

    def _spent(self, limit: str) -> OutOfBudget:
        self.ending = f"{limit} was reached"
        return OutOfBudget(self.ending)

    def _read_clock(self) -> float:
        earlier, self._since = self._since, time.monotonic()
        self.seconds += self._since - earlier
        return self.seconds
