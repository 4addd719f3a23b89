"""The optimiser as pyadjoint expects one: a problem and parameters in, a control out."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import MinimizationProblem, stop_annotating
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver
from pyadjoint.reduced_functional import AbstractReducedFunctional

from .bounds import read_bounds
from .box import Box
from .certificate import Certificate, certify
from .checkpoint import Checkpoint, Saved
from .control_space import Array, ControlSpace
from .errors import EvaluationError, InputError, NotConvergedError, OptimisationError
from .newton import PAPER_TOLERANCE, Iterate, Newton, PaperNewton, SafeguardedNewton, Stalled
from .objective import Objective
from .parameters import Parameters, one_each
from .result import Result
from .run import Run
from .spectrum import estimate_tikhonov
from .tape import choose_functional

Callback = Callable[[Result], Any]


class SemismoothNewtonSolver(OptimizationSolver):
    """Minimise or maximise a reduced functional within bounds.

    ``measure`` says where each control acts, such as ``ds`` or ``dx(2)``. ``callback`` gets the
    result so far at each iterate, and stops the solve by returning ``True``. ``checkpoint`` is a
    file to save each iterate to, and to resume from. Parameters are also read from PETSc's
    options under ``options_prefix``. docs/reference.md lists them.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        measure: Any = None,
        callback: Callback | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        _check_problem(problem, callback)
        super().__init__(problem, parameters)
        #: The result of the last solve, or of this one so far.
        self.result: Result | None = None
        self._callback, self._run = callback, None
        rf = problem.reduced_functional
        self._settings = settings = Parameters.read(parameters, options_prefix, len(rf.controls))
        measures = one_each("measure", measure, len(rf.controls))
        with stop_annotating():
            self._space = ControlSpace([control.control for control in rf.controls], measures)
            self._start_and_box(None)
            self._functional = choose_functional(
                rf,
                fast=settings.fast_tape,
                memory_budget=settings.memory_budget,
                reuse=settings.algorithm != "paper",
            )
            self._report_unused_controls()
            writes = self._functional.is_leader
            self._checkpoint = (
                None if checkpoint is None else Checkpoint(checkpoint, self._space, writes)
            )

    def solve(self) -> Any:
        """Return the optimal control, or a list of them, and leave the tape there.

        Raises :class:`NotConvergedError`, whose ``result`` is the result so far.
        """
        with stop_annotating(), PETSc.Log.Event("BilinearSolve"):
            saved = self._checkpoint.load() if self._checkpoint else None
            self.result = self._run = None
            self._functional.refresh()
            try:
                self._run = run = self._begin(saved)
                stopped_on_request = self._iterate(run)
            except KeyboardInterrupt:
                if self.result and not self.result.converged:
                    self.result = replace(self.result, reason="interrupted from the keyboard")
                raise
            finally:
                self._functional.publish()
                self._functional.release()
                PETSc.garbage_cleanup(self._space.comm)
        assert self.result
        run.say(f"{'Converged' if self.result.converged else 'Stopped'}: {self.result.reason}.")
        if not (self.result.converged or stopped_on_request):
            raise NotConvergedError(self.result)
        return self.result.control

    def certify(self) -> Certificate:
        """Check the first- and second-order conditions at the result, and print the verdict."""
        run = self._run
        if run is None or not run.history:
            raise OptimisationError("There is no control to certify yet. Call solve() first.")
        objective, u = run.newton.objective, run.latest.control
        with stop_annotating(), PETSc.Log.Event("BilinearCertify"):
            self._functional.refresh()
            self._functional.set_accuracy(hessian=1e-11)
            try:
                at = run.newton.iterate(u, objective.cost(u), objective.gradient())
                objective.accept(at.gradient)
                certificate = certify(run.newton, at, [record.residual for record in run.history])
            finally:
                self._functional.publish()
                self._functional.release()
        run.say(str(certificate))
        return certificate

    def _begin(self, saved: Saved | None) -> Run:
        """Evaluate the starting point, settle ν, and take over a checkpoint's history."""
        settings, space = self._settings, self._space
        u, box = self._start_and_box(saved)
        sign = -1.0 if isinstance(self.problem, MaximizationProblem) else 1.0
        objective = Objective(self._functional, space, box, sign)
        prints = not settings.quiet and space.comm.rank == 0 and self._functional.is_leader
        method: type[Newton] = SafeguardedNewton
        if settings.algorithm == "paper":
            method = PaperNewton
            self._functional.set_accuracy(state=PAPER_TOLERANCE)
        tikhonov = settings.tikhonov and [
            settings.tikhonov[field.control] for field in space.fields
        ]
        try:
            value, gradient = objective.cost(u), objective.gradient()
            objective.accept(gradient)
            if saved and not self._reproduces(saved, sign * value):
                saved = None
            tikhonov = (
                tikhonov or (saved and saved.tikhonov) or self._estimate(objective, u, gradient)
            )
        except EvaluationError as error:
            newton = method(objective, [math.nan] * len(space.fields), settings.tolerance)
            run = Run(newton, Iterate(u, math.nan, np.zeros(space.size), math.nan), [], prints)
            self.result = run.result(
                f"the model fails at the starting control ({error}). Start from another control"
            )
            raise NotConvergedError(self.result) from error
        newton = method(objective, list(tikhonov), settings.tolerance)
        start = newton.iterate(u, value, gradient)
        if saved:
            start = replace(start, shift=saved.shift, passes=saved.passes)
        return Run(newton, start, saved.history if saved else [], prints)

    def _iterate(self, run: Run) -> bool:
        """Run to the end, keeping ``result`` current. Return whether the callback ended it."""
        limit, iterates = self._settings.max_iterations, run.newton.iterates(run.latest)
        while True:
            try:
                iterate = next(iterates)
            except Stalled as cause:
                return self._stop(str(cause))
            except EvaluationError as cause:
                mend = (
                    "Use the default algorithm"
                    if isinstance(run.newton, PaperNewton)
                    else "Run check_tape"
                )
                return self._stop(f"the model failed ({cause}). {mend}")
            run.add(iterate)
            self.result = run.result(run.newton.SUCCESS if iterate.converged else "still iterating")
            if self._checkpoint:
                self._checkpoint.save(
                    Saved(
                        iterate.control,
                        run.history,
                        run.newton.tikhonov,
                        iterate.shift,
                        iterate.passes,
                    )
                )
            asked = self._callback_asks_to_stop(self.result)
            if iterate.converged:
                return False
            if asked:
                return self._stop("the callback asked to stop", requested=True)
            if self.result.iterations >= limit:
                return self._stop(
                    f"max_iterations ({limit}) was reached at a residual of {iterate.residual:.1e}. "
                    "Raise it, or call solve() again to go on from here"
                )

    def _stop(self, reason: str, requested: bool = False) -> bool:
        assert self.result
        self.result = replace(self.result, reason=reason, work=replace(self._functional.work))
        return requested

    def _callback_asks_to_stop(self, result: Result) -> bool:
        if self._callback is None:
            return False
        try:
            answer = self._callback(result)
        except StopIteration:
            answer = True
        return self._space.any(answer is True or answer is np.True_)

    def _start_and_box(self, saved: Saved | None) -> tuple[Array, Box]:
        space, rf = self._space, self.problem.reduced_functional
        pairs = self.problem.bounds or [(None, None)] * len(rf.controls)
        lower, upper = read_bounds(space, *zip(*pairs, strict=True))
        taped = [
            fd.Function(V).assign(c.tape_value())
            for V, c in zip(space.spaces, rf.controls, strict=True)
        ]
        u = space.read(taped)
        if space.any(~np.isfinite(u)):
            raise InputError("The starting control is not finite. Set one with Control.update().")
        u = np.clip(u, lower, upper)
        varied = getattr(rf, "derivative_components", None) or range(len(rf.controls))
        is_free = space.support & (space.spread([i in varied for i in range(len(rf.controls))]) > 0)
        weights = space.spread(self._settings.l1_weight)
        box = Box(np.where(is_free, lower, u), np.where(is_free, upper, u), weights)
        return (box.project(saved.control) if saved else u), box

    def _estimate(self, objective: Objective, u: Array, gradient: Array) -> list[float]:
        self._functional.set_accuracy(hessian=1e-2)  # ν itself passes through no solve
        return [float(nu) for nu in estimate_tikhonov(objective, u, gradient)]

    def _reproduces(self, saved: Saved, value: float) -> bool:
        assert self._checkpoint
        stored, first = saved.history[-1].objective, saved.history[0].objective
        if abs(value - stored) <= 1e-9 * max(abs(stored), 1e-3 * abs(first)):
            return True
        warnings.warn(
            f"The checkpoint {self._checkpoint.path} has the objective {stored!r}, but the tape now "
            f"gives {value!r}: the problem has changed. A new run starts from its control, and the "
            f"old file is kept as {self._checkpoint.keep_copy()}.",
            stacklevel=4,
        )
        return False

    def _report_unused_controls(self) -> None:
        unused = self._functional.unused_controls
        if not unused:
            return
        message = (
            f"The functional does not depend on control {', '.join(map(str, unused))}. Call "
            "continue_annotation() before the model runs, and create each Control before the "
            "model overwrites its Function."
        )
        if len(unused) == len(self._space.spaces):
            raise InputError(message)
        warnings.warn(message, stacklevel=3)


def semismooth_newton(
    rf: Any,
    lower: Any = None,
    upper: Any = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    measure: Any = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    options_prefix: str | None = None,
) -> Result:
    """Minimise ``rf`` in one call. A bound may also be a Constant or a UFL expression."""
    solver = SemismoothNewtonSolver(
        bounded_problem(rf, lower, upper),
        parameters,
        measure=measure,
        callback=callback,
        checkpoint=checkpoint,
        options_prefix=options_prefix,
    )
    solver.solve()
    assert solver.result
    return solver.result


def bounded_problem(rf: Any, lower: Any, upper: Any) -> Any:
    """A ``MinimizationProblem`` with bounds of any kind, which its constructor would reject."""
    if not isinstance(rf, AbstractReducedFunctional):
        raise InputError(f"Expected a ReducedFunctional, not a {type(rf).__name__}.")

    def each(name: str, bound: Any) -> list[Any]:
        if rf.controls.listed:
            return one_each(name, bound, len(rf.controls))
        return [tuple(bound) if isinstance(bound, list) else bound]

    problem = MinimizationProblem(rf)
    problem.bounds = list(zip(each("lower", lower), each("upper", upper), strict=True))
    return problem


def _check_problem(problem: Any, callback: Any) -> None:
    if not isinstance(problem, OptimizationProblem):
        raise InputError(
            f"Expected a MinimizationProblem, not a {type(problem).__name__}. "
            "Write MinimizationProblem(rf, bounds=...), or call semismooth_newton(rf)."
        )
    if problem.constraints is not None:
        raise InputError(
            "General constraints are not supported, only bounds on the controls. "
            "Move them into the functional as a penalty, or use ROLSolver."
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the result, not {callback!r}.")
