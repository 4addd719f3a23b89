"""Coarse to fine: solve on each mesh of a hierarchy, starting from the mesh before."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from pyadjoint import continue_annotation, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.optimization_problem import OptimizationProblem

from firedrake_bilinear.arrays import FIELDS, is_real
from firedrake_bilinear.controls.elements import embedded, is_nodal, restore_embedded
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.errors import BoundsAtNodesWarning, InputError, NotConvergedError
from firedrake_bilinear.solver.interface import (
    SemismoothNewtonSolver,
    constrained_quantities,
    start_from,
)
from firedrake_bilinear.solver.result import Result
from firedrake_bilinear.tape import GuidedTape, carry_states, taped_solutions

from .bilinear import BilinearControlProblem


def coarse_to_fine(
    hierarchy: Any,
    build: Callable[[Any], Any],
    parameters: Mapping[str, Any] | None = None,
    *,
    measure: Any = None,
) -> Result:
    """The result on the finest mesh of a ``MeshHierarchy``.

    ``build(mesh)`` returns a ``BilinearControlProblem``, a ``MinimizationProblem`` or a
    ``ReducedFunctional`` on that mesh. It runs on a tape of its own, with annotation on.
    """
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
    coarser = result = None
    guesses: list[Any] = []
    for mesh in meshes:
        problem, defaults = _as_problem(_record(build, mesh, guesses), mesh)
        rf = problem.reduced_functional
        guesses = taped_solutions(rf)
        # The solver reads the tape's record first, before the coarser level overwrites it.
        with warnings.catch_warnings():
            if result is not None:
                warnings.simplefilter("ignore", BoundsAtNodesWarning)
            solver = SemismoothNewtonSolver(
                problem, {**defaults, **(parameters or {})}, measure=measure
            )
        if result is not None:
            with stop_annotating():
                pairs = zip(Enlist(result.control), rf.controls, strict=True)
                start_from(
                    solver,
                    [_finer_control(u, control) for u, control in pairs],
                    _finer_multipliers(result, constrained_quantities(solver)),
                )
                carry_states(coarser, rf, _prolong)
        try:
            solver.solve()
        except NotConvergedError:
            if mesh is meshes[-1]:  # on a coarser mesh, the result so far is still a start
                raise
        coarser, result = rf, solver.result
    assert result
    return result


def _record(build: Callable[[Any], Any], mesh: Any, guesses: Sequence[Any]) -> Any:
    tape = GuidedTape(guesses, _prolong)
    try:
        with set_working_tape(tape), stop_annotating():
            continue_annotation()
            return build(mesh)
    except fd.ConvergenceError:
        if len(tape.guesses) == len(guesses):
            raise
    finally:
        tape.guesses.clear()
    # From a very good guess, a tolerance relative to the first residual may be out of reach.
    return _record(build, mesh, [])


def _as_problem(built: Any, mesh: Any) -> tuple[Any, dict[str, Any]]:
    """The problem for the solver, and the parameters that follow from it."""
    defaults = {}
    if isinstance(built, BilinearControlProblem):
        built, defaults = built.unsolved_problem(), {"tikhonov": built.tikhonov}
    problem = (
        built if isinstance(built, OptimizationProblem) else bounded_problem(built, None, None)
    )
    fields = [
        c.control for c in problem.reduced_functional.controls if isinstance(c.control, FIELDS)
    ]
    spaces = [V for field in fields for V in field.function_space() if not is_real(V)]
    if spaces and not any(_lies_on(V.mesh(), mesh) for V in spaces):
        raise InputError("build(mesh) must put its controls on the mesh that it is given.")
    return problem, defaults


def _finer_control(coarse: Any, control: Any) -> Any:
    if isinstance(coarse, float):
        return coarse
    is_function = isinstance(coarse, fd.Function)
    finer = _prolong(coarse, control.control.function_space()) if is_function else None
    return control.tape_value() if finer is None else finer


def _finer_multipliers(result: Result, zeros: list[Any]) -> list[Any]:
    """A multiplier is a density, so it is prolonged as a Function is."""
    if len(result.constraint_multipliers) != len(zeros):
        return []

    def finer(coarse: Any, zero: Any) -> Any:
        if not isinstance(zero, fd.Function):
            return (
                coarse
                if not isinstance(coarse, fd.Function) and np.shape(coarse) == np.shape(zero)
                else zero
            )
        is_alike = isinstance(coarse, fd.Function) and coarse.ufl_element() == zero.ufl_element()
        prolonged = _prolong(coarse, zero.function_space()) if is_alike else None
        return zero if prolonged is None else prolonged

    return list(map(finer, result.constraint_multipliers, zeros))


def _prolong(coarse: Any, space: Any) -> Any:
    """``coarse`` in ``space``, or ``None`` if no hierarchy leads from its mesh to that one."""
    fine = fd.Function(space)
    for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        old, new = (function.function_space().mesh() for function in (source, target))
        (first, low), (second, high) = get_level(old), get_level(new)
        if is_real(source.function_space()):
            target.assign(float(source))
        elif old is new:
            target.assign(source)
        elif first is not None and first is second and low < high:
            _prolong_field(source, target)
        else:
            return None
    return fine


def _prolong_field(source: Any, target: Any) -> None:
    if is_nodal(source.function_space()):
        fd.prolong(source, target)
    else:  # through a nodal space that holds it
        coarse = embedded(source)
        fine = fd.Function(coarse.function_space().reconstruct(mesh=target.function_space().mesh()))
        fd.prolong(coarse, fine)
        restore_embedded(fine, target)


def _lies_on(mesh: Any, parent: Any) -> bool:
    """Whether it is ``parent``, a part of it, or a set of points."""
    return mesh.topological_dimension == 0 or parent.topology in mesh.submesh_ancestors
