"""One run of the iteration, as the user sees it: its history, its progress lines and its result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from traceback import walk_tb
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian
from firedrake_bilinear.newton.iteration import Escape, Method, iterates, relative_step
from firedrake_bilinear.newton.state import Ending, Iterate, Point, State, Verdict
from firedrake_bilinear.optimum.kkt import Optimum
from firedrake_bilinear.solver.constraints import Constraints
from firedrake_bilinear.solver.result import Record, Result, summarise
from firedrake_bilinear.solver.review import MetricReview

from .budget import Budget, OutOfBudget
from .console import Console


class Run:
    """``history`` is that of earlier runs, if any, and ends with the iterate at ``start``.

    ``counted`` has the evaluations and the Newton steps that they have accounted for.
    """

    def __init__(
        self,
        method: Method,
        start: Point,
        state: State,
        history: list[Record],
        constraints: Constraints,
        console: Console,
        counted: tuple[int, int],
        review: MetricReview,
    ) -> None:
        self.method, self.latest, self.history = method, Iterate(start, state), history
        self._constraints, self._console, self._counted = constraints, console, counted
        self.objective, self.start = method.problem.objective, start.control
        self.iterations, self.was_stopped, self._is_over = 0, False, False
        self.is_at_max_iterations, self.review = False, review
        self._last_solve: tuple[Any, Any] = (None, None)
        self._result: Result | None = None
        self._best: Iterate | None = None  # kept only under a budget

    @property
    def ending(self) -> Ending | None:
        return self.latest.verdict.ending if self.latest.verdict else None

    @property
    def result(self) -> Result:
        """Made on demand: its Functions, seven for each control, can cost as much as a sweep."""
        if self._result is None:
            self._result = summarise(
                self.method.problem, self.latest, self.history, self._last_solve, self._constraints
            )
        return self._result

    def go(
        self, max_iterations: int, budget: Budget, observe: Callable[[Run], bool], spent: int = 0
    ) -> None:
        """``observe`` sees each iterate, and returns whether to stop there.

        An earlier run has ``spent`` some of the iterations.
        """
        self._console.header(bool(self._constraints))
        self._best = self.latest if budget.is_limited else None
        try:
            with budget.enforced(self.objective, self._console.progress):
                reason = self._iterate(max_iterations, budget, observe, spent)
        except OutOfBudget as cause:
            reason = self._out_of_budget(str(cause), self.latest)
        except EvaluationError as cause:
            reason = f"the model failed ({cause}). Run check_tape"
        except (ArithmeticError, np.linalg.LinAlgError, PETSc.Error) as cause:
            if not _is_own(cause):
                raise
            reason = (
                f"the linear algebra of a step broke down ({cause!r}). The derivatives may be out "
                "of range: run check_tape, or start from another control"
            )
        if budget.ending:
            self._return_to_best()
        self._end(reason)

    def has_values(self, value: float, constraints: Array, slack: float = 0.0) -> bool:
        """Whether J and the leading constraints, computed anew, are what the run ended with.

        J may be off by ``slack`` besides its rounding.
        """
        objective, point = self.objective, self.latest.point
        cost = value + objective.space.dot(objective.box.l1_weight, abs(point.control))
        gaps = abs(constraints - point.constraints[: constraints.size])
        is_off = point.dual and np.any(gaps > point.dual.tolerances[: constraints.size])
        size = max(abs(point.cost), 1e-6 * abs(self.latest.state.first_cost))
        noise = 1e-10 if objective.functional.is_exact else objective.functional.solver_error()
        is_same = abs(cost - point.cost) <= max(noise, 1e-10) * size + slack
        return not objective.space.team.any(bool(is_off) or not is_same)

    def stand_at_result(self) -> bool:
        """Put the objective there again, and return whether it still has the same values."""
        objective, point = self.objective, self.latest.point
        objective.start_at(point.control, point.dual.multipliers if point.dual else None)
        values = objective.values if isinstance(objective, Lagrangian) else np.zeros(0)
        return self.has_values(objective.sign * objective.latest_value(), values)

    @contextmanager
    def optimum(self, rank: int) -> Iterator[Optimum]:
        """Its KKT system. The run keeps what that teaches the preconditioner."""
        optimum = Optimum(self.method.problem, self.latest, rank)
        try:
            yield optimum
        finally:
            optimum.release()
        state = replace(self.latest.state, preconditioner=optimum.preconditioner.known)
        self.latest = replace(self.latest, state=state)

    def amend(self, **changes: Any) -> None:
        self._result = replace(self.result, **changes)

    def interrupt(self) -> None:
        if not self._is_over:
            self._end("interrupted from the keyboard")

    def _end(self, reason: str) -> None:
        """A verdict of the iteration goes before ``reason``."""
        self._is_over = True
        reason = self.latest.verdict.reason if self.latest.verdict else reason
        self.amend(reason=reason, work=replace(self.objective.functional.work))
        if self.ending is not Ending.NEW_METRIC:
            self._console.say(f"{'Converged' if self.result.converged else 'Stopped'}: {reason}.")

    def _iterate(
        self, max_iterations: int, budget: Budget, observe: Callable[[Run], bool], spent: int
    ) -> str:
        method = self.method._replace(stop=partial(self._stop, budget))
        steps = iterates(method, self.latest.point, self.latest.state)
        for count, iterate in enumerate(_quietly(steps), spent):
            if count > spent and iterate.point is self.latest.point:
                self.latest = iterate  # no step could leave it
                break
            self._add(iterate)
            self.iterations, self.was_stopped = count, observe(self)
            if self.was_stopped:
                return "the callback asked to stop"
            if count >= max_iterations:
                self.is_at_max_iterations = iterate.verdict is None
                break
        reached = (
            f"max_iterations ({max_iterations}) was reached at a residual of "
            f"{self.latest.point.residual:.1e}"
        )
        if self.is_at_max_iterations and (collapse := self.objective.functional.find_collapse()):
            return f"{reached}, and {collapse}"
        return f"{reached}. Raise it, or solve again to go on from here"

    def _stop(
        self, budget: Budget, now: Iterate, previous: Point | None
    ) -> Verdict | Escape | None:
        """An iterate is not lost if the budget ends while it is tested."""
        with suppress(OutOfBudget):
            if not budget.ending:
                if self.review.at_an_iterate(now, previous, len(self.history)):
                    return Verdict(Ending.NEW_METRIC, "the metric is out of date")
                return self.method.stop(now, previous)
        return Verdict(Ending.OUT_OF_BUDGET, self._out_of_budget(budget.ending, now))

    @staticmethod
    def _out_of_budget(limit: str, now: Iterate) -> str:
        return f"{limit} before a step was complete" if now.step is None else limit

    def _return_to_best(self) -> None:
        assert self._best
        self.was_stopped, best, latest = True, self._best.point, self.latest
        self.objective.restore()
        if best is not latest.point:
            self.objective.start_at(best.control, best.dual.multipliers if best.dual else None)
            step = relative_step(self.method.problem, latest.point, best)
            self._add(replace(latest, point=best, step=step, actions=0))

    def _is_best(self, iterate: Iterate) -> bool:
        """By the merit function, as it now weighs the violations."""
        if self._best is None or iterate.step is None:
            return False
        problem, state = self.method.problem, iterate.state
        new, old = (p.cost + problem.penalty(p, state) for p in (iterate.point, self._best.point))
        return new <= old + problem.rounding(iterate.point, state)

    def _add(self, iterate: Iterate) -> None:
        functional, point, history = self.objective.functional, iterate.point, self.history
        work = functional.work
        record = Record(
            iteration=len(history),
            objective=self.objective.sign * point.cost,
            residual=point.residual,
            state_solves=work.evaluations - self._counted[0],
            newton_steps=work.newton_steps - self._counted[1],
            violation=point.dual.violation if point.dual else None,
        )
        if iterate.step is None:
            history, record = (
                history or [record],
                replace(record, iteration=max(len(history) - 1, 0)),
            )
        else:
            left = replace(history[-1], step=iterate.step, cg_iterations=iterate.actions)
            history = [*history[:-1], left, record]
        if self._is_best(iterate):
            self._best = iterate
        self._last_solve = functional.last_solve()
        self.latest, self.history, self._result = iterate, history, None
        self._counted = work.evaluations, work.newton_steps
        self._console.iterate(iterate, record)


def _quietly(steps: Iterator[Iterate]) -> Iterator[Iterate]:
    """Overflow at a wild trial is found by value. The user's callback keeps NumPy's warnings."""
    while True:
        with np.errstate(all="ignore"):
            iterate = next(steps, None)
        if iterate is None:
            return
        yield iterate


def _is_own(error: BaseException) -> bool:
    """Whether it arose in the iteration's own sums, and not in the model or in a callback."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    callers = [name for name in modules if not name.startswith(("numpy", "scipy", "petsc4py"))]
    return callers[-1].startswith(
        ("firedrake_bilinear.newton", "firedrake_bilinear.controls.metric")
    )
