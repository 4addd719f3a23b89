"""The optimiser as pyadjoint expects one: a problem and parameters in, a control out."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.checks.certificate import Certificate, certify
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.metric.diagonal import DiagonalMetric
from firedrake_bilinear.controls.metric.given import read_metric
from firedrake_bilinear.controls.problem import bounded_problem, one_each
from firedrake_bilinear.controls.space import ControlSpace, check_controls
from firedrake_bilinear.controls.start import check_nonsmooth_terms, start_and_box
from firedrake_bilinear.errors import (
    EvaluationError,
    InfeasibleError,
    InputError,
    NotConvergedError,
    OptimisationError,
)
from firedrake_bilinear.newton.constrained.lagrangian import Lagrangian
from firedrake_bilinear.newton.constrained.newton import ConstrainedNewton
from firedrake_bilinear.newton.iteration import Geometry, Iterate, Newton
from firedrake_bilinear.newton.learning import LearningNewton
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.newton.paper import PaperNewton
from firedrake_bilinear.newton.safeguarded import SafeguardedNewton
from firedrake_bilinear.newton.stopping import Tolerance
from firedrake_bilinear.tape import (
    choose_functional,
    on_first_compilation,
    sparse_hessian,
    taped_controls,
)

from .checkpoint import Checkpoint, Saved
from .constraints import Constraints
from .geometry import choose_geometry
from .parameters import Parameters
from .result import Result
from .run import Run

Callback = Callable[[Result], Any]
_INTERRUPTED = "interrupted from the keyboard"


class SemismoothNewtonSolver(OptimizationSolver):
    """Minimise or maximise a reduced functional within bounds and constraints.

    ``measure`` says where each control acts, such as ``ds`` or ``dx(2)``. ``callback`` gets the
    result so far at each iterate, and stops the solve by returning ``True``. ``checkpoint`` is a
    file to save each iterate to, and to resume from. Parameters are also read from PETSc's
    options under ``options_prefix``. docs/reference.md lists them. ``metric`` replaces the
    one that is read from the tape.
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
    ) -> None:
        _check_problem(problem, callback)
        super().__init__(problem, parameters)
        self._callback = callback
        self._run: Run | None = None
        rf = problem.reduced_functional
        self._settings = settings = Parameters.read(parameters, options_prefix, len(rf.controls))
        measures = one_each("measure", measure, len(rf.controls))
        metrics = one_each("metric", metric, len(rf.controls))
        if metric is not None and (settings.tikhonov or settings.algorithm == "paper"):
            raise InputError(
                'metric takes the place of ν, so it cannot go with "tikhonov" or "paper".'
            )
        self._constraints = constraints = Constraints(problem)
        if constraints and settings.algorithm == "paper":
            raise InputError("The paper's algorithm takes no constraints. Use the default one.")
        check_controls([control.control for control in rf.controls])
        self._has_said: set[str] = set()
        with stop_annotating(), self._compilation_notice():
            self._functional = choose_functional(
                rf,
                fast=settings.fast_tape,
                memory_budget=settings.memory_budget,
                observations=constraints.observations,
            )
            self._space = self._control_space(measures)
            check_nonsmooth_terms(problem, self._space, settings.l1_weight)
            self._metrics = [
                read_metric(m, i, self._space, sparse_hessian)
                for i, m in enumerate(metrics)
                if m is not None
            ]
            if constraints:
                timeline = self._functional.timeline
                constraints.read(
                    self._space,
                    self._start_and_box()[0],
                    lambda f: bool(timeline and timeline.is_moved(f)),
                )
        #: Those that the next solve starts from.
        self._multipliers: Array | None = None
        self._functional.findings.announce()
        if self._functional.notice:
            self._say_once(f"The model runs {self._functional.notice}.")
        _report_unused(self._functional.unused_controls, len(rf.controls))
        self._checkpoint = None
        if checkpoint is not None:
            if self._functional.spread_over:
                raise InputError(
                    "A checkpoint holds one set of controls, so it cannot go with "
                    "scatter_control=False. Save each member's result.control in the callback."
                )
            self._checkpoint = Checkpoint(
                checkpoint,
                self._space,
                constraints.space if constraints else None,
                self._functional.is_leader,
            )

    @property
    def result(self) -> Result | None:
        """The result of the last solve, or of this one so far."""
        return self._run.result if self._run else None

    def solve(self) -> Any:
        """Return the optimal control, or a list of them, and leave the tape there.

        Raises :class:`NotConvergedError`, whose ``result`` is the result so far.
        """
        self._run = None
        with self._using_tape("BilinearSolve"):
            self._run = run = self._begin()
            try:
                succeeded = run.go(self._settings.max_iterations, self._observe)
            except KeyboardInterrupt:
                run.end(run.newton.success(run.latest) if run.latest.converged else _INTERRUPTED)
                raise
        if not succeeded:
            raise (InfeasibleError if run.is_infeasible else NotConvergedError)(run.result)
        return run.result.control

    def certify(self) -> Certificate:
        """Check the first- and second-order conditions at the result, and print the verdict."""
        run = self._run
        if run is None or not run.history:
            raise OptimisationError("There is no control to certify yet. Call solve() first.")
        with self._using_tape("BilinearCertify"):
            residuals = [record.residual for record in run.history]
            certificate = certify(run.newton, run.latest, residuals)
        run.say(str(certificate))
        return certificate

    @contextmanager
    def _using_tape(self, event: str) -> Iterator[None]:
        """Read the tape afresh, and whatever happens leave it at the last accepted control."""
        with stop_annotating(), PETSc.Log.Event(event), self._compilation_notice():
            self._functional.refresh()
            try:
                yield
            finally:
                self._functional.publish()
                self._functional.release()
                if self._run:
                    self._run.newton.metric.release()
                PETSc.garbage_cleanup(self._space.comm)

    def _compilation_notice(self) -> AbstractContextManager[None]:
        text = "Compiling kernels. Later runs take them from the cache."
        return on_first_compilation(lambda: self._say_once(text))

    def _say_once(self, text: str) -> None:
        if not (self._settings.quiet or text in self._has_said or COMM_WORLD.rank):
            print(text, flush=True)
            self._has_said.add(text)

    def _begin(self) -> Run:
        """A run from the checkpoint's iterate if there is one, and otherwise from the tape's."""
        settings, checkpoint = self._settings, self._checkpoint
        u, box = self._start_and_box()
        if saved := checkpoint.load() if checkpoint else None:
            u, self._multipliers = box.project(saved.control), saved.multipliers
        objective = self._objective(box)
        method: Any = PaperNewton if settings.algorithm == "paper" else SafeguardedNewton
        self._functional.set_accuracy(**method.ACCURACY)
        try:
            value, gradient = objective.start_at(u)
            objective.verify_hessian()
            if checkpoint and saved and not checkpoint.confirm(saved, objective.sign * value):
                saved = None
            known = saved.tikhonov if saved and not self._found_support else None
            geometry = choose_geometry(objective, settings, self._metrics, known)
            method = (
                ConstrainedNewton
                if self._constraints
                else LearningNewton
                if geometry.rank
                else method
            )
            newton = method(objective, geometry, Tolerance(self._space, settings.tolerance))
        except EvaluationError as error:
            raise self._failure_at_start(objective, u, error) from error
        start, history = newton.iterate(u, value, gradient), saved.history if saved else []
        newton.tolerance.enough = settings.relative_tolerance * (history or [start])[0].residual
        start = replace(start, safeguard=saved.safeguard) if saved else start
        prints = not settings.quiet and self._space.comm.rank == 0 and self._functional.is_leader
        return Run(newton, start, history, prints, self._constraints)

    def _objective(self, box: Box) -> Objective:
        sign = -1.0 if isinstance(self.problem, MaximizationProblem) else 1.0
        if not (constraints := self._constraints):
            return Objective(self._functional, self._space, box, sign)
        lagrangian = Lagrangian(
            self._functional, self._space, box, sign, constraints.limits(), constraints.external
        )
        if self._multipliers is not None:
            lagrangian.multipliers = self._multipliers
        return lagrangian

    def _start_and_box(self) -> tuple[Array, Box]:
        point = taped_controls(self.problem.reduced_functional)
        return start_and_box(self.problem, point, self._space, self._settings.l1_weight)

    def _control_space(self, measures: list[Any]) -> ControlSpace:
        """A control with no measure gets the one that the tape shows, unless it has an L¹ cost."""
        rf, weights = self.problem.reduced_functional, self._settings.l1_weight
        supports = self._functional.supports()
        distinct: dict[str, Any] = {}  # controls on the same measure share their mass
        found = [
            given is None and not weight and support is not None
            for given, weight, support in zip(measures, weights, supports, strict=True)
        ]
        self._found_support = any(found)
        for i in np.flatnonzero(found):
            measures[i] = distinct.setdefault(str(supports[i]), supports[i])
        return ControlSpace(
            [c.control for c in rf.controls],
            measures,
            self._functional.comm,
            self._functional.spread_over,
        )

    def _failure_at_start(self, objective: Objective, u: Array, error: Exception) -> Exception:
        metric = DiagonalMetric(self._space, objective.box, [math.nan] * len(self._space.fields))
        nowhere = Iterate(
            u, math.nan, np.zeros_like(u), objective.box.sets(u, np.ones_like(u)), math.nan
        )
        self._run = Run(
            Newton(objective, Geometry(metric, metric), Tolerance(self._space, 1.0)),
            nowhere,
            [],
            False,
            self._constraints,
        )
        self._run.end(f"the model fails at the starting control ({error}). Start from another one")
        return NotConvergedError(self._run.result)

    def _observe(self, run: Run) -> bool:
        """Save the latest iterate and show it to the callback. Return whether that asks to stop."""
        at, tikhonov = run.latest, run.newton.gauge.tikhonov
        self._multipliers = at.dual.multipliers if at.dual else None
        if self._checkpoint:
            self._checkpoint.save(
                Saved(at.control, self._multipliers, run.history, tikhonov, at.safeguard)
            )
        if self._callback is None:
            return False
        try:
            answer = self._callback(run.result)
        except StopIteration:
            answer = True
        return self._space.any(answer is True or answer is np.True_)


def start_from(
    solver: SemismoothNewtonSolver, controls: Sequence[Any], multipliers: Sequence[Any]
) -> None:
    """Let ``solver`` start from ``controls``, except at the nodes that must stay fixed."""
    space, rf = solver._space, solver.problem.reduced_functional
    u, box = solver._start_and_box()
    start = np.where(box.lower < box.upper, space.read(controls), u)
    for control, value in zip(rf.controls, space.functions(start), strict=True):
        control.update(value)
    if multipliers:
        solver._multipliers = solver._constraints.vector(multipliers)


def constrained_quantities(solver: SemismoothNewtonSolver) -> list[Any]:
    """A zero of the kind of each constraint's multiplier."""
    constraints = solver._constraints
    return constraints.each(np.zeros(constraints.space.size), "") if constraints else []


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
    metric: Any = None,
    constraints: Any = None,
) -> Result:
    """Minimise ``rf`` in one call. A bound may also be a Constant or a UFL expression."""
    solver = SemismoothNewtonSolver(
        bounded_problem(rf, lower, upper, constraints),
        parameters,
        measure=measure,
        callback=callback,
        checkpoint=checkpoint,
        options_prefix=options_prefix,
        metric=metric,
    )
    solver.solve()
    assert solver.result
    return solver.result


def _check_problem(problem: Any, callback: Any) -> None:
    if not isinstance(problem, OptimizationProblem):
        raise InputError(
            f"Expected a MinimizationProblem, not a {type(problem).__name__}. "
            "Write MinimizationProblem(rf, bounds=...), or call semismooth_newton(rf)."
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the result, not {callback!r}.")


def _report_unused(unused: list[int], controls: int) -> None:
    message = (
        f"The functional does not depend on control {', '.join(map(str, unused))}. Call "
        "continue_annotation() before the model runs, and create each Control before the "
        "model overwrites its Function."
    )
    if len(unused) == controls:
        raise InputError(message)
    if unused:
        warnings.warn(message, stacklevel=3)
