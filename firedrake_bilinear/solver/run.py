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
    """``history`` is a checkpoint's, and ends with the iterate that this run starts from.

    ``counted`` is the work that came before it: evaluations, Newton steps and Hessian actions.
    """

    def __init__(
        self,
        newton: Newton,
        start: Iterate,
        history: list[Record],
        prints: bool,
        constraints: Constraints,
        counted: tuple[int, int, int] = (0, 0, 0),
    ) -> None:
        self.newton, self.latest, self.history = newton, start, history
        self._prints, self._constraints = prints, constraints
        self.is_infeasible = self.was_stopped = self.has_succeeded = False
        self.start, self._counted, self._last_line = start, counted, (time.monotonic(), 0)
        self.iterations = 0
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

    def go(self, max_iterations: int, observe: Callable[[Run], bool], spent: int = 0) -> None:
        """``observe`` sees each iterate, and returns whether to stop there.

        An earlier run has ``spent`` some of the iterations.
        """
        self.say(_HEADER + ("  violation" if self._constraints else ""))
        self.newton.objective.on_action = self._show_progress
        iterates = enumerate(self.newton.iterates(self.latest), spent)
        while True:
            try:
                count, iterate = next(iterates)
            except Stalled as cause:
                self.is_infeasible = isinstance(cause, Infeasible)
                return self.end(str(cause))
            except EvaluationError as cause:
                return self.end(f"the model failed ({cause}). {self.newton.MEND}")
            self._add(iterate)
            self.iterations, self.was_stopped = count, observe(self)
            if self.was_stopped or iterate.converged or count >= max_iterations:
                break
        self.has_succeeded = iterate.converged or self.was_stopped
        if iterate.converged:
            self.end(self.newton.success(iterate))
        elif self.was_stopped:
            self.end("the callback asked to stop")
        else:
            self.end(
                f"max_iterations ({max_iterations}) was reached at a residual of "
                f"{iterate.residual:.1e}. Raise it, or call solve() again to go on from here"
            )

    def amend(self, **changes: Any) -> None:
        self._result = replace(self.result, **changes)

    def interrupt(self) -> None:
        at = self.latest
        self.end(self.newton.success(at) if at.converged else "interrupted from the keyboard")

    def end(self, reason: str) -> None:
        self.newton.objective.on_action = None
        self.amend(reason=reason, work=replace(self.newton.objective.functional.work))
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
