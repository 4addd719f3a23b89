"""The optimiser as pyadjoint expects one: a problem and parameters in, a control out."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.checks.certificate import Certificate, certify
from firedrake_bilinear.controls.start import check_nonsmooth_terms
from firedrake_bilinear.errors import (
    EvaluationError,
    InfeasibleError,
    NotConvergedError,
    OptimisationError,
)
from firedrake_bilinear.newton import paper
from firedrake_bilinear.newton.iteration import Method, starting_state
from firedrake_bilinear.newton.objective import Objective, ignore
from firedrake_bilinear.newton.state import Ending, Point, State
from firedrake_bilinear.optimum.kkt import Optimum, primal_dual
from firedrake_bilinear.ranks import is_stranded, together
from firedrake_bilinear.tape import Work, can_be_lent, on_first_compilation

from .arguments import Arguments, Callback
from .checkpoint import Checkpoint, Saved
from .function import Model
from .metrics import Estimates, Metrics, choose_metrics, unmeasured_metrics
from .posterior import Posterior
from .result import Result, without_a_start
from .review import MetricReview
from .running.budget import Budget, OutOfBudget
from .running.console import Console
from .running.method import method_for
from .running.run import Run
from .running.warm_start import WarmStart
from .taped_problem import TapedProblem
from .verification.branches import solve_and_verify
from .verification.probes import Probes


class SemismoothNewtonSolver(OptimizationSolver):
    """Minimise or maximise a reduced functional within bounds and constraints.

    ``measure`` says where each control acts, such as ``ds`` or ``dx(2)``. ``callback`` gets the
    result so far at each iterate, and stops the solve by returning ``True``. ``checkpoint`` is a
    file to save each iterate to, and to resume from. Parameters are also read from PETSc's
    options under ``options_prefix``. docs/reference.md lists them. ``metric`` replaces the
    one that is read from the tape. ``model`` is the function that was taped: it is run again at
    the result, to verify that.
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
        metric: Any = None,
        model: Callable[[Any], Any] | Model | None = None,
    ) -> None:
        self._arguments = arguments = Arguments(
            problem, parameters, options_prefix, measure, metric, callback, checkpoint, model
        )
        super().__init__(problem, parameters)
        self._console = Console(not arguments.settings.quiet and arguments.team.world.rank == 0)
        #: Those that the next solve starts from.
        self._multipliers: Array | None = None
        self._run: Run | None = None
        self._warm: WarmStart | None = None
        self._metrics: Metrics  # of that run
        self._failure: Result | None = None  # if the model had no value at the start
        self._model, self.budget = arguments.model, Budget(arguments.settings, arguments.team)
        with self._working("BilinearSetUp"):
            self._adopt(TapedProblem(problem, arguments))
            check_nonsmooth_terms(problem, self.taped.space, arguments.settings.l1_weight)
        self.taped.report_unused(is_private=bool(self._model and self._model.is_private))
        self._warn_of_the_tape()

    @property
    def result(self) -> Result | None:
        """The result of the last solve, or of this one so far."""
        return self._run.result if self._run else self._failure

    @property
    def is_at_max_iterations(self) -> bool:
        """Whether they are what ended the last solve."""
        return bool(self._run and self._run.is_at_max_iterations)

    def solve(self) -> Any:
        """Return the optimal control, or a list of them, and leave the tape there.

        Raises :class:`NotConvergedError`, whose ``result`` is the result so far.
        """
        if self._run or self._failure:  # what the last solve was warned of, and ran, is not ours
            self._console.warn(())
            self.budget.restart()
            if self._model:
                self._model.runs = 0
        self._run = self._failure = None
        with self._working("BilinearSolve"):
            if self.taped.is_outdated:
                self._adopt(TapedProblem(self.problem, self._arguments))
            if self._model and can_be_lent(self.taped.rf):
                run = solve_and_verify(self._model, self._iterate, self._adopt, self._console)
            else:
                run = self._iterate()[0]
        if run.ending is Ending.INFEASIBLE:
            raise InfeasibleError(run.result)
        if run.ending is not Ending.CONVERGED and not run.was_stopped:
            raise NotConvergedError(run.result)
        if self._arguments.settings.certify and run.ending is Ending.CONVERGED:
            run.amend(certificate=self.certify())
        return run.result.control

    def certify(self) -> Certificate:
        """Check the first- and second-order conditions at the result, and print the verdict."""
        run = self._run
        if run is None or not run.history:
            raise OptimisationError("There is no control to certify yet. Call solve() first.")
        with self._working("BilinearCertify"), self._using_tape():
            certificate = certify(run.method.problem, run.latest, [r.residual for r in run.history])
        self._console.say(str(certificate))
        return certificate

    def posterior(self, tolerance: float = 0.01) -> Posterior:
        """The Laplace approximation at the result, where J is a negative log-posterior.

        ``tolerance`` is the relative error allowed in the variance at a node.
        """
        return Posterior(self.taped, partial(self.at_result, run=self._run), tolerance)

    @property
    def run(self) -> Run | None:
        return self._run

    def has_current_result(self) -> bool:
        """Whether the last solve converged, under today's bounds and limits."""
        run = self._run
        return bool(run and run.result.converged and self.taped.is_posed_as(run.objective))

    @contextmanager
    def at_result(self, work: Work, run: Run | None = None) -> Iterator[Optimum]:
        """The KKT system at the result, which must be that of ``run``. It adds to ``work``."""
        if self._run is None or not self._run.result.converged:
            raise OptimisationError("There is no optimum yet. Call solve(), and let it converge.")
        if run not in (None, self._run):
            raise OptimisationError("The solver has solved again since. Ask for a new posterior.")
        run, objective = self._run, self._run.objective
        try:
            with self._working("BilinearOptimum"), self._using_tape():
                if not (self.has_current_result() and run.stand_at_result()):
                    raise OptimisationError("The problem has changed since. Call solve() again.")
                with run.optimum(self._metrics.rank) as optimum:
                    yield optimum
        finally:
            work.include(objective.functional.work)

    def read_parameters(self) -> None:
        """A limit that reads a new parameter becomes a constraint of another shape."""
        if self.taped.constraints.has_operands and self.taped.is_outdated:
            result = self.result
            with self._working("BilinearSetUp"):
                self._adopt(TapedProblem(self.problem, self._arguments))
                if result and result.history:
                    self._multipliers = self.taped.constraints.vector(result.constraint_multipliers)

    def solve_from(self, origin: Array | None, change: Array | None) -> None:
        """Solve a neighbour of the last problem, with what that solve has learnt.

        ``origin`` and ``change`` are as in :class:`WarmStart`.
        """
        run, taped = self._run, self.taped
        if run and run.objective.functional is taped.functional and run.result.converged:
            origin = primal_dual(run.latest.point) if origin is None else origin
            learnt = run.latest.state.preconditioner, self._metrics.latest_estimates
            self._warm = (
                None if taped.constraints.is_outdated else WarmStart(origin, change, *learnt)
            )
        # The file is for the user's own solves, and would be taken for another problem's.
        path, self._arguments.checkpoint, self._checkpoint = self._arguments.checkpoint, None, None
        try:
            self.solve()
        finally:
            self._warm, self._arguments.checkpoint = None, path
            self._checkpoint = self._open_checkpoint()

    def start_from(self, controls: Sequence[Any], multipliers: Sequence[Any] = ()) -> None:
        """Let the next solve start from ``controls``, except at the nodes that must stay fixed."""
        taped = self.taped
        u, box = taped.start_and_box()
        start = np.where(box.lower < box.upper, taped.space.read(controls), u)
        for control, value in zip(taped.rf.controls, taped.space.functions(start), strict=True):
            control.update(value)
        if taped.team.any(bool(multipliers)):
            self._multipliers = taped.constraints.vector(multipliers or taped.constraints.zeros())

    def _adopt(self, taped: TapedProblem) -> None:
        self.taped, self.problem = taped, taped.problem
        self._given_metrics = taped.given_metrics()
        if taped.functional.notice:
            self._console.say_once(f"The model runs {taped.functional.notice}.")
        self._multipliers, self._checkpoint = None, self._open_checkpoint()

    def _open_checkpoint(self) -> Checkpoint | None:
        path, taped = self._arguments.checkpoint, self.taped
        limited = taped.constraints.space if taped.constraints else None
        return None if path is None else Checkpoint(path, taped.space, limited)

    def _iterate(
        self, earlier: Run | None = None, is_retaped: bool = False
    ) -> tuple[Run, Probes | None]:
        """``earlier`` is the run, on another tape or metric, that this one goes on from."""
        self._run = probes = None
        self.taped.functional.rewind_meshes()  # a checkpoint knows its nodes by their places
        saved = self._checkpoint.load() if self._checkpoint and not earlier else None
        may_retape = bool(self._model and self._model.is_private) and not is_retaped
        spent = earlier.iterations if earlier else 0
        is_over = earlier and earlier.was_stopped
        limit = spent if is_over else self._arguments.settings.max_iterations
        with self._using_tape():
            self._warn_of_the_tape()
            self._run = run = self._begin(saved, earlier, may_retape)
            if run:
                run.go(limit, self.budget, lambda run: self._observe(run, earlier), spent)
            is_repeated = run and self._needs_new_metric(run, spent)
            if run and self._model and not is_repeated:
                probes = Probes(self.taped, run.objective, run.start)
        if run is None:
            assert self._model
            controls = self.taped.controls(self.taped.start_and_box()[0])
            self.taped.functional.rewind_meshes()
            with self._model.taped(controls, self.taped.team.world) as outcome:
                self._adopt(self.taped.of_run(outcome, self._model))
            return self._iterate(is_retaped=True)
        run.amend(work=replace(self.taped.functional.work))
        if is_repeated:
            self._console.say("Going on, with the metric measured anew.")
            return self._iterate(run, is_retaped)
        return run, probes

    def _needs_new_metric(self, run: Run, spent: int) -> bool:
        with suppress(OutOfBudget), self.budget.enforced(run.objective, ignore):
            if run.ending is Ending.STALLED and run.iterations > spent:
                return run.review.measure_again()
        return run.ending is Ending.NEW_METRIC

    def _begin(self, saved: Saved | None, earlier: Run | None, may_retape: bool) -> Run | None:
        """A run from the checkpoint's iterate if there is one, and otherwise from the tape's.

        There is none if the checkpoint may be on another branch of the model than the tape.
        """
        settings, taped, work = self._arguments.settings, self.taped, self.taped.functional.work
        u, box = taped.start_and_box()
        warm, self._warm = self._warm, None
        if saved:
            u, self._multipliers = box.project(saved.control), saved.multipliers
        if earlier:
            other = earlier.objective.functional
            work.include(earlier.result.work if other is taped.functional else other.work)
        objective, counted = taped.objective(box), (work.evaluations, work.newton_steps)
        if settings.algorithm == "paper":
            taped.functional.set_accuracy(state=paper.TOLERANCE, exact_newton=True)
        try:
            cost = warm.begin(objective) if warm else objective.start_at(u, self._multipliers)
            value = objective.sign * cost
            if self._checkpoint and saved and not saved.has_objective(value):
                if may_retape:
                    return None
                self._checkpoint.set_aside(saved, value)
                saved = None
            history = saved.history if saved else earlier.history if earlier else []
            known = saved.estimates if saved else earlier.review.revised if earlier else None
            known = warm.known if warm else known
            residuals = [record.residual for record in history]
            try:
                with self.budget.enforced(objective, ignore):
                    method, point, state = self._prepare(objective, saved or warm, known, residuals)
            except OutOfBudget:  # the start is the result, and the run will say why
                self._metrics = unmeasured_metrics(objective)
                method = method_for(objective, self._metrics, settings)
                point, state = starting_state(method, State(), residuals)
        except EvaluationError as error:
            self._failure = without_a_start(objective, u, error)
            raise NotConvergedError(self._failure) from error
        if earlier:
            anew = replace(history[-1], objective=value, residual=point.residual)
            history = [*history[:-1], anew]
        review = MetricReview(
            self._metrics,
            method.problem,
            lambda: choose_metrics(objective, settings, taped.given_metrics(), None),
        )
        return Run(method, point, state, history, taped.constraints, self._console, counted, review)

    def _prepare(
        self,
        objective: Objective,
        past: Saved | WarmStart | None,
        known: Estimates | None,
        residuals: Sequence[float],
    ) -> tuple[Method, Point, State]:
        settings = self._arguments.settings
        objective.verify_hessian()
        self._metrics = choose_metrics(objective, settings, self._given_metrics, known)
        method = method_for(objective, self._metrics, settings)
        state = past.state if isinstance(past, Saved) else State()
        if isinstance(past, WarmStart):
            state = State(preconditioner=past.carried(self._metrics))
        elif known != self._metrics.estimates:  # a preconditioner belongs to its metric
            state = replace(state, preconditioner=self._metrics.preconditioner)
        return method, *starting_state(method, state, residuals)

    def _observe(self, run: Run, earlier: Run | None) -> bool:
        """Save the latest iterate and show it to the callback. Return whether that asks to stop."""
        point, state = run.latest.point, run.latest.state
        self.taped.team.require_alike("the control that they have reached", point.control)
        self._multipliers = point.dual.multipliers if point.dual else None
        if self._checkpoint and self._metrics.is_measured:
            self.taped.functional.rewind_meshes()
            estimates = self._metrics.latest_estimates
            self._checkpoint.save(
                Saved(point.control, self._multipliers, run.history, estimates, state)
            )
        if earlier and run.latest.step is None:  # which the callback has seen
            return earlier.was_stopped
        if not self._arguments.has_callback:
            return False
        self.taped.functional.move_meshes()
        try:
            return self._arguments.call_back(run.result)
        finally:
            self.taped.functional.rewind_meshes()

    @contextmanager
    def _using_tape(self) -> Iterator[None]:
        try:
            with self.taped.in_use():
                yield
        except KeyboardInterrupt as interrupt:
            if self._run and not is_stranded(interrupt):
                self._run.interrupt()
            raise
        finally:
            if self._run and not is_stranded(sys.exception()):
                self._run.method.problem.metric.release()

    @contextmanager
    def _working(self, event: str) -> Iterator[None]:
        notice, console = "Compiling kernels. Later runs take them from the cache.", self._console
        with (
            together(self._arguments.team.world),
            self.budget.running(),
            stop_annotating(),
            PETSc.Log.Event(event),
            on_first_compilation(lambda: console.say_once(notice)),
        ):
            yield

    def _warn_of_the_tape(self) -> None:
        """A model settles most doubts, so with one they wait for the verification."""
        self._console.warn(() if self._model else self.taped.findings.all_doubts)
