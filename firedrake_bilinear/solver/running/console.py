"""What a solver prints, and what it warns of."""

from __future__ import annotations

import time
from collections.abc import Sequence

from firedrake_bilinear.errors import warn
from firedrake_bilinear.newton.state import Iterate
from firedrake_bilinear.solver.result import Record

#: The Hessian actions, or the seconds, after which an iteration shows that it is alive.
SILENT_ACTIONS, SILENT_SECONDS = 30, 20
_HEADER = f"{'j':>3}  {'objective':<23}  {'residual':<8}  {'step':<8}  {'CG':>3}  solves"


class Console:
    """Only what is printed depends on the time."""

    def __init__(self, prints: bool) -> None:
        self._prints = prints
        self._said: set[str] = set()
        self._warned: tuple[str, ...] = ()
        self._last_line, self._actions, self._actions_shown = time.monotonic(), 0, 0

    def say(self, line: str) -> None:
        if self._prints:
            print(line, flush=True)
        self._last_line, self._actions_shown = time.monotonic(), self._actions

    def say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self.say(line)

    def warn(self, doubts: Sequence[str]) -> None:
        """Of those that the last call did not have."""
        for doubt in doubts:
            if doubt not in self._warned:
                warn(doubt)
        self._warned = tuple(doubts)

    def header(self, has_constraints: bool) -> None:
        self.say(_HEADER + ("  violation" if has_constraints else ""))

    def iterate(self, at: Iterate, record: Record) -> None:
        self._actions = 0
        step = "" if at.step is None else f"{at.step:.2e}  {at.actions:3}"
        violation = "" if record.violation is None else f"  {record.violation:9.2e}"
        self.say(
            f"{record.iteration:3}  {record.objective:< 23.16e}  {record.residual:.2e}  {step:13}"
            f"  {record.state_solves:6}{violation}"
        )

    def progress(self, actions: int) -> None:
        is_due = time.monotonic() - self._last_line >= SILENT_SECONDS
        if is_due or self._actions - self._actions_shown >= SILENT_ACTIONS:
            self.say(f"     ... {self._actions} Hessian actions in this iteration")
        self._actions += actions
