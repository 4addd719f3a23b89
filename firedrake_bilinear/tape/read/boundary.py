"""The value that a Dirichlet condition had when a solve used it."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_bilinear.arrays import Layout, is_real, read
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.terminals import terminals, vanishes
from firedrake_bilinear.tape.history.operands import (
    boundary_number,
    boundary_values,
    conditions,
    describe,
)
from firedrake_bilinear.tape.history.record import BOUNDARY_VALUES
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.equation import boundary_entries

from .builder import Builder


def boundary_value(builder: Builder, node: Any) -> Variable:
    """The value of the condition ``node`` in the present solve, as a field in its space."""
    bc = node.output
    space = bc.function_space()
    if (number := boundary_number(bc)) in builder.timeline.changing:
        if not space.finat_element.has_pointwise_dual_basis:
            raise InputError(
                f"A DirichletBC of {describe(builder.block)} takes a number that depends on the "
                'control. assign() it to a Function in FunctionSpace(mesh, "R", 0), and use that.'
            )
        return builder.weighted_sum([(builder.version(number), 1)], builder.field(space))
    values = builder.share(("values", id(bc)), lambda: boundary_values(bc))
    if node not in BOUNDARY_VALUES:
        BOUNDARY_VALUES[node] = values[0] if len(values) == 1 else _choose(builder, bc, values)
    value = BOUNDARY_VALUES[node]
    if isinstance(value, fd.Function) and not is_real(value.function_space()):
        return builder.input(value)
    inputs = [] if vanishes(value) else builder.inputs(builder.terminals(value, space))

    def build() -> Variable:
        if (
            not inputs
            or not space.finat_element.has_pointwise_dual_basis
            and not _interpolates(value, space)
        ):
            return builder.fixed(space, lambda: _as_applied(bc, value))
        return builder.template(InterpolationTemplate, value, builder.field(space), space, {})

    return builder.share(("bc", id(bc), id(value), *inputs), build)


def _interpolates(value: Any, space: Any) -> bool:
    """Where Firedrake cannot interpolate a boundary value, it projects it."""
    try:
        fd.get_interpolator(fd.interpolate(value, space))._get_callable()
    except (NotImplementedError, AttributeError):
        return False
    return True


def _as_applied(bc: Any, value: Any) -> Any:
    space = bc.function_space()
    return fd.Function(space).assign(fd.DirichletBC(space, value, bc.sub_domain).function_arg)


def _choose(builder: Builder, bc: Any, values: list[Any]) -> Any:
    """The solution holds the values that were applied, and so tells the candidates apart."""
    block, timeline = builder.block, builder.timeline
    solution = builder.recorded(block.get_outputs()[0])
    fitting = values
    if solution is not None:
        bcs = conditions(block)
        layout = Layout(solution.function_space())
        target, source = boundary_entries(bcs, layout)[[id(c) for c in bcs].index(id(bc))]
        applied = read(solution)[target]

        def fits(value: Any) -> bool:
            past = {t: _seen(builder, t) for t in terminals(value)}
            entries = read(_as_applied(bc, ufl.replace(value, past)))[source]
            gap, size = (
                layout.comm.allreduce(np.abs(v).max(initial=0), MPI.MAX)
                for v in (entries - applied, applied)
            )
            return bool(gap <= 1e-6 * size or gap <= 1e-12 * layout.norm(read(solution)))

        fitting = [value for value in values if fits(value)]
    if not fitting:
        raise InputError(
            f"A DirichletBC had a value in {describe(block)} that was set with set_value() and "
            "then replaced, which leaves no trace on the tape. Give the condition a Function, in "
            'its own space or in FunctionSpace(mesh, "R", 0), and assign() to that.'
        )

    def is_moved(value: Any) -> bool:
        return any(
            not timeline.changing.isdisjoint(timeline.source(t, block).nodes)
            for t in terminals(value)
        )

    if len(fitting) > 1 and (solution is None or any(map(is_moved, fitting))):
        builder.doubts[block] = (
            f"A DirichletBC of {describe(block)} has had several values, and the tape does not "
            "show which one was used. Give the condition one Function, and assign() to that."
        )
    return max(fitting, key=is_moved)


def _seen(builder: Builder, terminal: Any) -> Any:
    node = builder.timeline.source(terminal, builder.block).node
    value = builder.recorded(node) if node else None
    return terminal if value is None else value
