"""What the history alone shows to be lost, or to be replayed wrongly by Firedrake's blocks."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import has_type

from firedrake_bilinear.arrays import FIELDS, Array, is_real, read
from firedrake_bilinear.errors import InputError

from .assemblers import assembly_options, solver_compiler
from .operands import (
    boundary_number,
    boundary_values,
    conditions,
    describe,
    expressions,
    is_a,
    is_solver_object,
    meshes_of,
    name_of,
    sources_in,
)
from .timeline import Timeline

_CANNOT_HELP = "and the fast tape cannot take this part of the tape over"
LOST_COORDINATES = (
    "The model moves its mesh, and pyadjoint did not record where that stood at first. Until the "
    "mesh has moved, write mesh.coordinates in the place of its SpatialCoordinate."
)


def refuse_wrong_replay(block: Any, timeline: Timeline) -> None:
    """Refuse to leave ``block`` to its own methods if they would silently give a wrong number."""
    _refuse_dropped_options(block, timeline)
    listed = set(block.get_dependencies())
    _refuse_unlisted_meshes(block, timeline)
    for node in block.get_dependencies():
        if isinstance(node.output, fd.DirichletBC):
            _refuse_stale_condition(block, node, timeline)
        elif _is_saved_too_late(block, node, timeline):
            raise InputError(overwritten_input(block))
        elif node in timeline.moved and _broadcasts_in_parallel(block, node.output):
            raise InputError(
                "In parallel Firedrake gets the derivative of f.assign(number) wrong, "
                f"{_CANNOT_HELP}. Use f.interpolate(number)."
            )
    fields = (node.output for node in block.get_dependencies() if isinstance(node.output, FIELDS))
    for item in (*fields, *(item for part in expressions(block) for item in sources_in(part))):
        if isinstance(item, fd.Constant):
            advice = "a form", 'Use a Function in FunctionSpace(mesh, "R", 0)'
        else:
            advice = "a sum of forms, a matrix or a view", "Use a Function of its own, in one form"
        _refuse_hidden_change(item, listed, block, timeline, *advice)


def _refuse_unlisted_meshes(block: Any, timeline: Timeline) -> None:
    """A replay takes such a mesh as it finds it."""
    for mesh in meshes_of(block) if timeline.written_meshes else ():
        if mesh not in timeline.written_meshes or not timeline.is_moved(mesh.coordinates):
            continue
        if is_a(block, "SupermeshProjectBlock"):
            raise InputError(
                f"Firedrake replays {describe(block)} between the meshes as they stood at first, "
                "though a control moves one. Keep both Functions on one mesh."
            )
        if isinstance(form := getattr(block, "form", None), ufl.Interpolate):
            is_placed = has_type(form.argument_slots()[1], ufl.SpatialCoordinate)
            is_moved = not timeline.moved.isdisjoint(block.get_outputs())
            if is_placed and is_moved and timeline.source(mesh.coordinates, block).is_lost:
                raise InputError(LOST_COORDINATES)


def _refuse_hidden_change(
    item: Any, listed: Container[Any], block: Any, timeline: Timeline, where: str, mend: str
) -> None:
    """A block reads the live value of whatever it does not list."""
    source = timeline.source(item, block)
    hidden = [node for node in source.nodes if node not in listed]
    is_stale = source.is_lost or not all(map(timeline.is_current, hidden))
    if is_stale or not timeline.moved.isdisjoint(hidden):
        raise InputError(
            f"In {describe(block)}, {name_of(item)!r} changes with the control or in time, but "
            f"Firedrake does not follow it inside {where}, {_CANNOT_HELP}. {mend}."
        )


def _is_saved_too_late(block: Any, node: Any, timeline: Timeline) -> bool:
    """``assemble`` writes its result first, and only then saves what it has read."""
    is_data = node not in timeline.producer and node not in timeline.controls
    is_in_place = is_a(block, "AssembleBlock") and node.output is block.get_outputs()[0].output
    return is_data and is_in_place and timeline.first_reader(node) is block


def _refuse_dropped_options(block: Any, timeline: Timeline) -> None:
    compiler, bcs = assembly_options(getattr(block, "form", None))
    if compiler or (is_solver_object(block) and solver_compiler(block)):
        raise InputError(
            f"Firedrake replays {describe(block)} without its form_compiler_parameters, "
            f"{_CANNOT_HELP}. Write the quadrature into the form, with dx(degree=...)."
        )
    readers = (b for b in timeline.needed if block.get_outputs()[0] in b.get_dependencies())
    if bcs and not all(set(bcs) <= set(conditions(reader)) for reader in readers):
        raise InputError(
            f"Firedrake replays {describe(block)} without its bcs, {_CANNOT_HELP}. "
            "Give them to the solve instead."
        )


def _refuse_stale_condition(block: Any, node: Any, timeline: Timeline) -> None:
    if len(boundary_values(node.output)) > 1 and (
        node.checkpoint is not None
        or any(
            not timeline.moved.isdisjoint(timeline.source(t, block).nodes)
            for value in boundary_values(node.output)
            for t in sources_in(value)
        )
    ):
        raise InputError(
            f"Firedrake does not record set_value() on a DirichletBC of {describe(block)}, "
            f"{_CANNOT_HELP}. Give the condition one Function, and assign() to that."
        )
    if boundary_number(node.output) in timeline.moved:
        raise InputError(
            f"Firedrake does not differentiate by the number in a DirichletBC of "
            f"{describe(block)}, {_CANNOT_HELP}. assign() it to a Function, and use that."
        )
    value = node.checkpoint
    for item in sources_in(boundary_values(node.output)[0]):
        advice = "an expression in a DirichletBC", "Interpolate it into a Function first"
        _refuse_hidden_change(item, [value], block, timeline, *advice)
    is_changing = value is not None and (value in timeline.moved or not timeline.is_current(value))
    if is_changing and is_solver_object(block):
        raise InputError(
            "Firedrake replays a solver object with its old boundary values, "
            f"{_CANNOT_HELP}. Call solve() for it instead."
        )


def _broadcasts_in_parallel(block: Any, source: Any) -> bool:
    if not is_a(block, "FunctionAssignBlock") or block.expr is not None:
        return False
    target = block.get_outputs()[0].output.function_space()
    is_number = not isinstance(source, fd.Function) or is_real(source.function_space())
    return bool(is_number and target.comm.size > 1 and not is_real(target))


def refuse_lost_solutions(timeline: Timeline) -> None:
    """With ``restrict=True`` a solver object records a private Function, and not the user's."""
    hidden = {
        id(block.func): block
        for block in timeline.bystanders
        if is_solver_object(block) and any(V.boundary_set for V in block.function_space)
    }
    for solve in hidden.values():
        space, entries = solve.function_space, _sorted_entries(solve.func)
        for block in timeline.needed:
            for node in block.get_dependencies():
                if isinstance(f := node.output, fd.Function) and _is_unrestricted(f, space):
                    values = (v for v in (f, node.checkpoint) if isinstance(v, fd.Function))
                    is_equal = any(np.array_equal(_sorted_entries(v), entries) for v in values)
                    if space.comm.allreduce(is_equal, MPI.LAND) and node not in timeline.controls:
                        raise InputError(
                            f"A solver object with restrict=True writes {f.name()!r} without "
                            "telling the tape. Leave restrict out, or call solve(..., "
                            "restrict=True)."
                        )


def _is_unrestricted(function: Any, restricted: Any) -> bool:
    pairs = zip(function.function_space(), restricted, strict=False)
    return len(function.function_space()) == len(restricted) and all(
        V.mesh() is W.mesh() and V.finat_element is W.finat_element and not V.boundary_set
        for V, W in pairs
    )


def _sorted_entries(function: Any) -> Array:
    return np.sort(read(function))


def reassigned_constants(timeline: Timeline) -> list[str]:
    return [
        f"The model sets the Constant {name!r}, which was assigned once more after J was computed. "
        "The solver uses the value that the model saw. To change a Constant, assign to it with "
        "annotation off, or after the solver has been made."
        for name in sorted(map(name_of, timeline.reassigned))
    ]


def overwritten_input(block: Any) -> str:
    return (
        f"Firedrake overwrote an input of {describe(block)} before it had saved it. "
        "Write the result into another Function."
    )
