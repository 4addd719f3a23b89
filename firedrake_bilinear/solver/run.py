"""One run of the iteration: its history, its progress lines, and when it must stop early."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.iteration import Infeasible, Iterate, Newton, Stalled

from .constraints import Constraints
from .result import Record, Result, summarise

#: The Hessian actions, or the seconds, after which an iteration shows that it is alive.
SILENT_ACTIONS, SILENT_SECONDS = 30, 20
_HEADER = f"{'j':>3}  {'objective':<23}  {'residual':<8}  {'step':<8}  {'CG':>3}  solves"


class Run:
    """``history`` is a checkpoint's, and ends with the iterate that this run starts from."""

    def __init__(
        self,
        newton: Newton,
        start: Iterate,
        history: list[Record],
        prints: bool,
        constraints: Constraints,
    ) -> None:
        self.newton, self.latest, self.history = newton, start, history
        self._prints, self._constraints = prints, constraints
        self.is_infeasible = False
        self._counted, self._last_line = (0, 0, 0), (time.monotonic(), 0)
        self._last_solve: tuple[Any, Any] = (None, None)
        self._result: Result | None = None

    @property
    def result(self) -> Result:
        """Made on demand: its Functions, seven for each control, can cost as much as a sweep."""
        if self._result is None:
            reason = (
                self.newton.success(self.latest) if self.latest.converged else "still iterating"
            )
            self._result = summarise(
                self.newton, self.latest, self.history, reason, self._last_solve, self._constraints
            )
        return self._result

    def go(self, max_iterations: int, observe: Callable[[Run], bool]) -> bool:
        """Iterate, and return false if the run fell short unasked.

        ``observe`` sees each iterate, and returns whether to stop there.
        """
        self.say(_HEADER + ("  violation" if self._constraints else ""))
        self.newton.objective.on_action = self._show_progress
        iterates = enumerate(self.newton.iterates(self.latest))
        while True:
            try:
                count, iterate = next(iterates)
            except Stalled as cause:
                self.is_infeasible = isinstance(cause, Infeasible)
                self.end(str(cause))
                return False
            except EvaluationError as cause:
                self.end(f"the model failed ({cause}). {self.newton.MEND}")
                return False
            self._add(iterate)
            if (is_asked := observe(self)) or iterate.converged or count >= max_iterations:
                break
        if iterate.converged or is_asked:
            self.end(
                self.newton.success(iterate) if iterate.converged else "the callback asked to stop"
            )
            return True
        self.end(
            f"max_iterations ({max_iterations}) was reached at a residual of "
            f"{iterate.residual:.1e}. Raise it, or call solve() again to go on from here"
        )
        return False

    def end(self, reason: str) -> None:
        self.newton.objective.on_action = None
        work = replace(self.newton.objective.functional.work)
        self._result = replace(self.result, reason=reason, work=work)
        self.say(f"{'Converged' if self.latest.converged else 'Stopped'}: {reason}.")

    def say(self, line: str) -> None:
        if self._prints:
            print(line, flush=True)
            self._last_line = (
                time.monotonic(),
                self.newton.objective.functional.work.hessian_actions,
            )

    def _show_progress(self) -> None:
        """Within a long iteration. Only what is printed depends on the time."""
        (then, before), actions = (
            self._last_line,
            self.newton.objective.functional.work.hessian_actions,
        )
        if actions - before >= SILENT_ACTIONS or time.monotonic() - then >= SILENT_SECONDS:
            self.say(f"     ... {actions - self._counted[2]} Hessian actions in this iteration")

    def _add(self, iterate: Iterate) -> None:
        objective = self.newton.objective
        work, history, step = objective.functional.work, self.history, ""
        record = Record(
            iteration=len(history),
            objective=objective.sign * iterate.value,
            residual=iterate.residual,
            state_solves=work.evaluations - self._counted[0],
            newton_steps=work.newton_steps - self._counted[1],
            violation=iterate.dual.violation if iterate.dual else None,
        )
        if iterate.step is None:
            history = history or [record]
        else:
            left = replace(history[-1], step=iterate.step, cg_iterations=iterate.cg_iterations)
            history = [*history[:-1], left, record]
            step = f"{iterate.step:.2e}  {iterate.cg_iterations:3}"
        self._last_solve = objective.functional.last_solve()
        self.latest, self.history, self._result = iterate, history, None
        self._counted = (work.evaluations, work.newton_steps, work.hessian_actions)
        self.say(
            f"{len(history) - 1:3}  {record.objective:< 23.16e}  {record.residual:.2e}  {step:13}"
            f"  {record.state_solves:6}" + (f"  {record.violation:9.2e}" if iterate.dual else "")
        )
