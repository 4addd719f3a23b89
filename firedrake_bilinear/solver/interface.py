"""The optimiser as pyadjoint expects one: a problem and parameters in, a control out."""

from __future__ import annotations

import copy
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.checks.certificate import Certificate, certify
from firedrake_bilinear.controls.metric.diagonal import DiagonalMetric
from firedrake_bilinear.controls.metric.given import read_metric
from firedrake_bilinear.controls.problem import one_each
from firedrake_bilinear.controls.space import check_controls
from firedrake_bilinear.controls.start import check_nonsmooth_terms
from firedrake_bilinear.errors import (
    EvaluationError,
    InfeasibleError,
    InputError,
    NotConvergedError,
    OptimisationError,
    VerificationError,
    warn,
)
from firedrake_bilinear.newton.constrained.lagrangian import Lagrangian
from firedrake_bilinear.newton.constrained.newton import ConstrainedNewton
from firedrake_bilinear.newton.iteration import Geometry, Iterate, Newton
from firedrake_bilinear.newton.learning import LearningNewton
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.newton.paper import PaperNewton
from firedrake_bilinear.newton.safeguarded import SafeguardedNewton
from firedrake_bilinear.newton.stopping import Tolerance
from firedrake_bilinear.ranks import PATIENCE, is_stranded, together
from firedrake_bilinear.tape import on_first_compilation, sparse_hessian, team_of

from .checkpoint import Checkpoint, Saved
from .geometry import choose_geometry
from .model.function import Model, Outcome
from .model.probes import Probes
from .model.verification import Disagreement, Verification
from .parameters import Parameters
from .result import Result
from .run import Run
from .taped_problem import TapedProblem

Callback = Callable[[Result], Any]
#: The branches of a model that one solve follows.
MAX_TAPES = 20


class _OtherBranch(Exception):
    """A checkpoint has another J than the tape, which was made on the branch of the start."""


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
        _check_problem(problem)
        super().__init__(problem, parameters)
        rf = problem.reduced_functional
        check_controls([control.control for control in rf.controls])
        self._team = team = team_of(rf)
        with together(team.world):
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function of the result, not {callback!r}.")
            self._settings = settings = Parameters.read(
                parameters, options_prefix, len(rf.controls)
            )
            self._measures = one_each("measure", measure, len(rf.controls))
            self._given_metrics = one_each("metric", metric, len(rf.controls))
            if metric is not None and (settings.tikhonov or settings.algorithm == "paper"):
                raise InputError(
                    'metric takes the place of ν, so it cannot go with "tikhonov" or "paper".'
                )
            self._model = model if isinstance(model, Model | None) else Model(model)
        if len(set(team.world.allgather(len(rf.controls)))) > 1:
            raise InputError("All ranks, in every member, need the same number of controls.")
        asked = replace(settings, quiet=False), type(problem), metric is None, model is None
        if len(set(team.world.allgather(asked))) > 1:
            raise InputError("All ranks must give the same parameters, metric and model.")
        self._callback, self._is_watched = callback, team.any(callback is not None)
        self._path = team.first(checkpoint)
        self._run: Run | None = None
        self._has_said: set[str] = set()
        self._has_warned: tuple[str, ...] = ()
        #: Those that the next solve starts from.
        self._multipliers: Array | None = None
        with self._working("BilinearSetUp"):
            self._adopt(self._read(problem))
            check_nonsmooth_terms(problem, self._taped.space, settings.l1_weight)
        self._report_unused()
        self._warn(() if self._model else self._taped.findings.all_doubts)

    @property
    def result(self) -> Result | None:
        """The result of the last solve, or of this one so far."""
        return self._run.result if self._run else None

    def solve(self) -> Any:
        """Return the optimal control, or a list of them, and leave the tape there.

        Raises :class:`NotConvergedError`, whose ``result`` is the result so far.
        """
        if self._run:  # what the last solve was warned of, and ran, is not this one's
            self._has_warned = ()
            if self._model:
                self._model.runs = 0
        self._run = None
        with self._working("BilinearSolve"):
            if self._taped.constraints.is_outdated:
                self._adopt(self._read(self.problem))
            run = self._solve_and_verify(self._model) if self._model else self._iterate()[0]
        if not run.has_succeeded:
            raise (InfeasibleError if run.is_infeasible else NotConvergedError)(run.result)
        return run.result.control

    def certify(self) -> Certificate:
        """Check the first- and second-order conditions at the result, and print the verdict."""
        run = self._run
        if run is None or not run.history:
            raise OptimisationError("There is no control to certify yet. Call solve() first.")
        with self._working("BilinearCertify"), self._using_tape():
            residuals = [record.residual for record in run.history]
            certificate = certify(run.newton, run.latest, residuals)
        run.say(str(certificate))
        return certificate

    # Reading the problem

    def _read(self, problem: Any) -> TapedProblem:
        return TapedProblem(problem, self._settings, self._measures, self._team)

    def _read_run(self, outcome: Outcome) -> TapedProblem:
        """The same problem, on the tape of another run of the model."""
        assert self._model
        problem = copy.copy(self.problem)
        problem.reduced_functional = outcome.functional()
        problem.constraints = [*outcome.constraints, *self._model.other_constraints]
        return self._read(problem)

    def _adopt(self, taped: TapedProblem) -> None:
        self._taped, self.problem, space = taped, taped.problem, taped.space
        self._metrics = [
            read_metric(metric, i, space, sparse_hessian)
            for i, metric in enumerate(self._given_metrics)
            if metric is not None
        ]
        for block in self._metrics:
            self._team.require_alike("their metric", block.multiply(space.noise()[block.entries]))
        if taped.functional.notice:
            self._say_once(f"The model runs {taped.functional.notice}.")
        self._checkpoint = self._multipliers = None
        if self._path is not None:
            if not self._team.shares_controls:
                raise InputError(
                    "A checkpoint holds one set of controls, so it cannot go with "
                    "scatter_control=False. Save each member's result.control in the callback."
                )
            limited = taped.constraints.space if taped.constraints else None
            self._checkpoint = Checkpoint(self._path, space, limited)

    # Solving

    def _solve_and_verify(self, model: Model) -> Run:
        """Follow the model from branch to branch, until it agrees with its tape at the result."""
        run, objectives = None, list[float]()
        while True:
            started = time.monotonic()
            run, probes = self._iterate(run)
            assert probes
            model.patience = PATIENCE + 10 * (time.monotonic() - started)
            verification, work = (
                Verification(probes, model, self._read_run),
                self._taped.functional.work,
            )
            try:
                new = verification.run()
                is_cycle = np.isclose(objectives, run.result.objective, 1e-9, 0).any()
                if new and (is_cycle or len(objectives) + 1 == MAX_TAPES):
                    raise Disagreement(_NO_BRANCH)
            except Disagreement as cause:
                run.amend(
                    converged=False, reason=str(cause), work=replace(work, model_runs=model.runs)
                )
                run.say(f"Not verified: {cause}.")
                self._warn(run.result.doubts)
                raise VerificationError(run.result) from cause.__cause__
            if new is None:
                break
            objectives.append(run.result.objective)
            run.say("The model takes another branch here, and has been taped again.")
            self._adopt(new)
        run.amend(work=replace(work, model_runs=model.runs))
        if verification.gap:
            run.amend(doubts=(*run.result.doubts, verification.gap))
        else:
            run.amend(verified=True, doubts=tuple(self._taped.findings.queries))
            run.say("Verified: the model, run again, agrees with the tape.")
        self._warn(run.result.doubts)
        return run

    def _iterate(
        self, earlier: Run | None = None, is_retaped: bool = False
    ) -> tuple[Run, Probes | None]:
        """``earlier`` is the run on another tape that this one goes on from."""
        self._run = probes = None
        saved = self._checkpoint.load() if self._checkpoint and not earlier else None
        may_retape = bool(self._model and self._model.is_private) and not is_retaped
        spent = earlier.iterations if earlier else 0
        limit = spent if earlier and earlier.was_stopped else self._settings.max_iterations
        try:
            with self._using_tape():
                self._warn(() if self._model else self._taped.findings.all_doubts)
                self._run = run = self._begin(saved, earlier, may_retape)
                run.go(limit, lambda run: self._observe(run, earlier), spent)
                if self._model:
                    probes = Probes(self._taped, run.newton.objective, run.start.control)
        except _OtherBranch:
            assert self._model
            controls = self._taped.controls(self._taped.start_and_box()[0])
            with self._model.taped(controls, self._team.world) as outcome:
                self._adopt(self._read_run(outcome))
            return self._iterate(is_retaped=True)
        except KeyboardInterrupt as interrupt:
            if self._run and not is_stranded(interrupt):
                self._run.interrupt()
            raise
        run.amend(work=replace(self._taped.functional.work))
        return run, probes

    @contextmanager
    def _using_tape(self) -> Iterator[None]:
        try:
            with self._taped.in_use():
                yield
        finally:
            if self._run and not is_stranded(sys.exception()):
                self._run.newton.metric.release()

    def _begin(self, saved: Saved | None, earlier: Run | None, may_retape: bool) -> Run:
        """A run from the checkpoint's iterate if there is one, and otherwise from the tape's."""
        settings, taped = self._settings, self._taped
        u, box = taped.start_and_box()
        if saved:
            u, self._multipliers = box.project(saved.control), saved.multipliers
        objective, work = taped.objective(box), taped.functional.work
        if earlier:
            work.include(earlier.newton.objective.functional.work)
        counted = work.evaluations, work.newton_steps, work.hessian_actions
        if isinstance(objective, Lagrangian) and self._multipliers is not None:
            objective.multipliers = self._multipliers
        method: Any = PaperNewton if settings.algorithm == "paper" else SafeguardedNewton
        taped.functional.set_accuracy(**method.ACCURACY)
        try:
            value, gradient = objective.start_at(u)
            objective.verify_hessian()
            if self._checkpoint and saved and not saved.has_objective(objective.sign * value):
                if may_retape:
                    raise _OtherBranch
                self._checkpoint.set_aside(saved, objective.sign * value)
                saved = None
            known = saved.tikhonov if saved and not taped.has_found_support else None
            geometry = choose_geometry(objective, settings, self._metrics, known)
            if taped.constraints or geometry.rank:
                method = ConstrainedNewton if taped.constraints else LearningNewton
            newton = method(objective, geometry, Tolerance(taped.space, settings.tolerance))
        except EvaluationError as error:
            raise self._failure_at_start(objective, u, error) from error
        start, history = newton.iterate(u, value, gradient), saved.history if saved else []
        if earlier:
            anew = {"objective": objective.sign * value, "residual": start.residual}
            history = [*earlier.history[:-1], replace(earlier.history[-1], **anew)]
        newton.tolerance.enough = settings.relative_tolerance * (history or [start])[0].residual
        start = replace(start, safeguard=saved.safeguard) if saved else start
        prints = not settings.quiet and self._team.world.rank == 0
        return Run(newton, start, history, prints, taped.constraints, counted)

    def _failure_at_start(self, objective: Objective, u: Array, error: Exception) -> Exception:
        space = self._taped.space
        metric = DiagonalMetric(space, objective.box, [math.nan] * len(space.fields))
        nowhere = Iterate(
            u, math.nan, np.zeros_like(u), objective.box.sets(u, np.ones_like(u)), math.nan
        )
        newton = Newton(objective, Geometry(metric, metric), Tolerance(space, 1.0))
        self._run = Run(newton, nowhere, [], False, self._taped.constraints)
        self._run.end(
            f"the model fails at the starting control ({error}). Check its data, or start from "
            "another one"
        )
        return NotConvergedError(self._run.result)

    def _observe(self, run: Run, earlier: Run | None) -> bool:
        """Save the latest iterate and show it to the callback. Return whether that asks to stop."""
        at, tikhonov, team = run.latest, run.newton.gauge.tikhonov, self._team
        team.require_alike("the control that they have reached", at.control)
        self._multipliers = at.dual.multipliers if at.dual else None
        if self._checkpoint:
            self._checkpoint.save(
                Saved(at.control, self._multipliers, run.history, tikhonov, at.safeguard)
            )
        if not self._is_watched or (earlier and at.step is None):  # which it has seen
            return bool(earlier and earlier.was_stopped)
        result = run.result  # all ranks make it, also those that have no callback
        with together(team.world):
            try:
                answer = self._callback and self._callback(result)
            except StopIteration:
                answer = True
        return team.any(answer is True or answer is np.True_)

    # Telling the user

    @contextmanager
    def _working(self, event: str) -> Iterator[None]:
        notice = "Compiling kernels. Later runs take them from the cache."
        with (
            together(self._team.world),
            stop_annotating(),
            PETSc.Log.Event(event),
            on_first_compilation(lambda: self._say_once(notice)),
        ):
            yield

    def _say_once(self, text: str) -> None:
        if not (self._settings.quiet or text in self._has_said or COMM_WORLD.rank):
            print(text, flush=True)
            self._has_said.add(text)

    def _warn(self, doubts: Sequence[str]) -> None:
        for doubt in doubts:
            if doubt not in self._has_warned:
                warn(doubt)
        self._has_warned = tuple(doubts)

    def _report_unused(self) -> None:
        taped = self._taped
        unused, count = taped.functional.unused_controls, len(taped.rf.controls)
        advice = (
            "The model must compute J from its argument, and leave annotation on."
            if self._model and self._model.is_private
            else "Call continue_annotation() before the model runs, and create each Control "
            "before the model overwrites its Function."
        )
        message = (
            f"The functional does not depend on control {', '.join(map(str, unused))}. {advice}"
        )
        if len(unused) == count:
            raise InputError(" ".join([message, *taped.findings.signs]))
        if unused:
            warn(message)


def start_from(
    solver: SemismoothNewtonSolver, controls: Sequence[Any], multipliers: Sequence[Any] = ()
) -> None:
    """Let ``solver`` start from ``controls``, except at the nodes that must stay fixed."""
    taped = solver._taped
    u, box = taped.start_and_box()
    start = np.where(box.lower < box.upper, taped.space.read(controls), u)
    for control, value in zip(taped.rf.controls, taped.space.functions(start), strict=True):
        control.update(value)
    if multipliers:
        solver._multipliers = taped.constraints.vector(multipliers)


def constrained_quantities(solver: SemismoothNewtonSolver) -> list[Any]:
    """A zero of the kind of each constraint's multiplier."""
    constraints = solver._taped.constraints
    return constraints.each(np.zeros(constraints.space.size), "") if constraints else []


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, OptimizationProblem):
        raise InputError(
            f"Expected a MinimizationProblem, not a {type(problem).__name__}. "
            "Write MinimizationProblem(rf, bounds=...), or call semismooth_newton(rf)."
        )


_NO_BRANCH = (
    "the model takes another branch at the minimum of each one that was taped. Its own minimum may "
    "lie where it switches: write the switch as a smooth function, or as a Constraint"
)
