"""Coarse to fine: solve on each mesh of a hierarchy, starting from the mesh before."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.mg.utils import get_level
from pyadjoint import continue_annotation, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.optimization_problem import OptimizationProblem

from firedrake_bilinear.arrays import FIELDS, is_real
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.errors import (
    BoundsAtNodesWarning,
    CheckpointError,
    InputError,
    NotConvergedError,
)
from firedrake_bilinear.ranks import is_stranded, together
from firedrake_bilinear.solver.arguments import Callback
from firedrake_bilinear.solver.function import Model
from firedrake_bilinear.solver.interface import SemismoothNewtonSolver
from firedrake_bilinear.solver.result import Result
from firedrake_bilinear.tape import GuidedTape, ModelTape, carry_states, taped_solutions

from .bilinear import BilinearControlProblem
from .one_call import is_function, solver_of_function
from .transfer import finer_control, finer_multipliers, moved_to, prolong


def coarse_to_fine(
    hierarchy: Any,
    build: Callable[[Any], Any],
    parameters: Mapping[str, Any] | None = None,
    *,
    measure: Any = None,
    metric: Any = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model: Callable[[Any], Any] | None = None,
    start: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """The result on the finest mesh of a ``MeshHierarchy``.

    ``build(mesh)`` returns a ``BilinearControlProblem``, a ``MinimizationProblem`` or a
    ``ReducedFunctional`` on that mesh. It runs on a tape of its own, with annotation on.
    With ``start``, it is instead a model as ``semismooth_newton`` takes one, for any of the meshes.
    ``start``, the bounds and ``metric`` may be functions of the mesh.
    """
    meshes = _meshes(hierarchy)
    paths = [_path_of(checkpoint, mesh, meshes[-1]) for mesh in meshes]
    stored = meshes[0].comm.bcast([i for i, path in enumerate(paths) if path and path.exists()])
    first, stop = max(stored, default=0), _Stop(callback)
    solver: SemismoothNewtonSolver | None = None
    guesses: list[Any] = []
    started, actions = time.monotonic(), 0
    for mesh, path in zip(meshes[first:], paths[first:], strict=True):
        level = _Level(mesh, solver, guesses, _on(mesh, lower), _on(mesh, upper))
        options = {
            "parameters": parameters if mesh is meshes[-1] else _uncertified(parameters),
            "measure": measure,
            "metric": _metric_on(mesh, metric),
            "callback": callback and stop,
            "checkpoint": path,
        }
        with warnings.catch_warnings():
            if solver:
                warnings.simplefilter("ignore", BoundsAtNodesWarning)
            if start is None:
                solver = level.built(build, options, model if mesh is meshes[-1] else None)
            else:
                solver = level.modelled(build, options, start)
        solver.budget.restart(time.monotonic() - started, actions)  # one for all levels
        try:
            solver.solve()
        except NotConvergedError:
            if mesh is meshes[-1]:  # on a coarser mesh, the result so far is still a start
                raise
        # build() tapes each level at its own start, and a model is taped at the last optimum.
        rf = solver.problem.reduced_functional
        guesses = level.taped_solutions if start is None else taped_solutions(rf)
        assert solver.result
        actions, ending = solver.budget.actions, solver.budget.ending
        if mesh is not meshes[-1] and (ending or solver.taped.team.any(stop.is_asked)):
            reason = f"{ending or 'the callback asked to stop'}, on a coarser mesh"
            return replace(solver.result, converged=False, reason=reason)
    assert solver and solver.result
    return solver.result


class _Level:
    """Makes the solver on ``mesh``, and lets it start from that of the mesh before."""

    def __init__(
        self,
        mesh: Any,
        coarser: SemismoothNewtonSolver | None,
        guesses: list[Any],
        lower: Any,
        upper: Any,
    ) -> None:
        self._mesh, self._guesses, self._bounds = mesh, guesses, (lower, upper)
        self.taped_solutions: list[Any] = []
        self._result = coarser and coarser.result
        self._coarser = coarser and coarser.problem.reduced_functional

    def built(self, build: Any, options: dict[str, Any], model: Any) -> SemismoothNewtonSolver:
        def record(tape: GuidedTape) -> Any:
            with together(self._mesh.comm), set_working_tape(tape), stop_annotating():
                continue_annotation()
                return build(self._mesh)

        problem, defaults = _as_problem(self._guided(GuidedTape, record), self._mesh, self._bounds)
        options["parameters"] = {**defaults, **(options["parameters"] or {})}
        self.taped_solutions = taped_solutions(problem.reduced_functional)
        # The solver reads the tape's record first, before the coarser level overwrites it.
        return self._started(SemismoothNewtonSolver(problem, model=model, **options))

    def modelled(
        self, function: Any, options: dict[str, Any], start: Any
    ) -> SemismoothNewtonSolver:
        with stop_annotating():
            given = Enlist(_on(self._mesh, start))
            controls = [moved_to(self._mesh, value) for value in given]
            if self._result:
                controls = list(map(finer_control, Enlist(self._result.control), controls))

        def record(tape: ModelTape) -> SemismoothNewtonSolver:
            model, controls_here = Model(function, is_private=True), given.delist(controls)
            return solver_of_function(model, controls_here, *self._bounds, options, tape)

        return self._started(self._guided(ModelTape, record))

    def _guided(self, kind: type[GuidedTape], record: Callable[[Any], Any]) -> Any:
        tape = kind(self._guesses, prolong)
        try:
            return record(tape)
        except fd.ConvergenceError as error:
            if not tape.has_guided or is_stranded(error):
                raise
        finally:
            tape.guesses.clear()
        # From a very good guess, a tolerance relative to the first residual may be out of reach.
        return record(kind([], prolong))

    def _started(self, solver: SemismoothNewtonSolver) -> SemismoothNewtonSolver:
        if result := self._result:
            rf = solver.problem.reduced_functional
            with stop_annotating():
                own = [control.tape_value() for control in rf.controls]
                solver.start_from(
                    list(map(finer_control, Enlist(result.control), own)),
                    finer_multipliers(result, solver.taped.constraints.zeros()),
                )
                carry_states(self._coarser, rf, prolong)
        return solver


class _Stop:
    """The user's callback, whose wish to stop holds for the finer meshes too."""

    def __init__(self, callback: Callback | None) -> None:
        self._callback, self.is_asked = callback, False

    def __call__(self, result: Result) -> bool:
        assert self._callback
        self.is_asked = True  # if it raises StopIteration
        answer = self._callback(result)
        self.is_asked = answer is True or answer is np.True_
        return self.is_asked


def _uncertified(parameters: Any) -> Any:
    return {**parameters, "certify": False} if isinstance(parameters, Mapping) else parameters


def _meshes(hierarchy: Any) -> list[Any]:
    meshes = list(hierarchy) if isinstance(hierarchy, fd.HierarchyBase | list | tuple) else []
    levels = [
        get_level(mesh) if isinstance(mesh, fd.MeshGeometry) else (None, 0) for mesh in meshes
    ]
    is_ordered = all(a[0] is b[0] and a[1] <= b[1] for a, b in pairwise(levels))
    if not meshes or levels[0][0] is None or not is_ordered:
        raise InputError(
            "coarse_to_fine needs a MeshHierarchy, or a list of some of its meshes from coarse "
            "to fine."
        )
    return meshes


def _on(mesh: Any, given: Any) -> Any:
    if isinstance(given, list):
        return [_on(mesh, entry) for entry in given]
    with together(mesh.comm):
        return given(mesh) if is_function(given) else given


def _metric_on(mesh: Any, metric: Any) -> Any:
    """A form belongs to one mesh. The others take their metric from the tape."""
    if isinstance(metric := _on(mesh, metric), list):
        return [_metric_on(mesh, entry) for entry in metric]
    is_elsewhere = isinstance(metric, ufl.Form) and not any(
        _lies_on(domain, mesh) for domain in metric.ufl_domains()
    )
    return None if is_elsewhere else metric


def _path_of(checkpoint: Any, mesh: Any, finest: Any) -> Path | None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise CheckpointError(f"checkpoint must be a path, not {checkpoint!r}.")
    if checkpoint is None or mesh is finest:
        return checkpoint and Path(checkpoint).expanduser()  # type: ignore[return-value]
    path = Path(checkpoint).expanduser()
    return path.with_stem(f"{path.stem}.level{get_level(mesh)[1]}")


def _as_problem(built: Any, mesh: Any, bounds: tuple[Any, Any]) -> tuple[Any, dict[str, Any]]:
    """The problem for the solver, and the parameters that follow from it."""
    defaults = {}
    if isinstance(built, BilinearControlProblem):
        built, defaults = built.unsolved_problem(), {"tikhonov": built.tikhonov}
    if not isinstance(problem := built, OptimizationProblem):
        problem = bounded_problem(built, *bounds)
    elif any(bound is not None for bound in bounds):
        raise InputError("build(mesh) returns a problem, so the bounds belong into that.")
    fields = [
        c.control for c in problem.reduced_functional.controls if isinstance(c.control, FIELDS)
    ]
    spaces = [V for field in fields for V in field.function_space() if not is_real(V)]
    if spaces and not any(_lies_on(V.mesh(), mesh) for V in spaces):
        raise InputError("build(mesh) must put its controls on the mesh that it is given.")
    return problem, defaults


def _lies_on(mesh: Any, parent: Any) -> bool:
    """Whether it is ``parent``, a part of it, or a set of points."""
    return mesh.topological_dimension == 0 or parent.topology in mesh.submesh_ancestors
