"""Translating interpolations, and assignments between meshes."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_arguments, extract_base_form_operators

from firedrake_bilinear.arrays import read
from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate, is_multivalued
from firedrake_bilinear.tape.history.record import KEPT_ENTRIES
from firedrake_bilinear.tape.replay.steps import active_positions, overlay
from firedrake_bilinear.tape.replay.template_steps import TransposedStep
from firedrake_bilinear.tape.replay.variables import Variable

from .builder import Builder


def translate_interpolation(builder: Builder, form: Any) -> None:
    target, expression = form.argument_slots()
    if extract_base_form_operators(expression) or len(form.arguments()) != 1:
        raise Unrecognised("a nested interpolation")
    options = form.options
    if not isinstance(target, ufl.Coargument):
        return _transpose(builder, expression, target, options)
    if options.access not in (None, fd.op2.WRITE):
        raise Unrecognised("an interpolation that combines the values of cells")
    transfer(builder, expression, options)


def transfer(builder: Builder, expression: Any, options: Any) -> None:
    """Nodes that the expression does not reach keep their value, or get the default."""
    output, function = builder.result(), builder.block.get_outputs()[0].output
    space, reach = function.function_space(), _reach(options)
    if not reach:
        builder.template(InterpolationTemplate, expression, output, space, reach)
        return
    written = builder.template(
        InterpolationTemplate, expression, builder.field(space), space, reach
    )
    reached = builder.steps[-1].template.reached  # type: ignore[attr-defined]
    rest = builder.previous(function)
    if rest is None or options.default_missing_val is not None:
        rest = left_by_block(builder, space, options.default_missing_val or 0.0)
    builder.emit(overlay(rest, [(written, reached, reached)], output))


def left_by_block(builder: Builder, space: Any, default: float = 0.0) -> Variable:
    """The recorded result, as data. Where a block keeps old entries, it shows what they were."""
    node = builder.block.get_outputs()[0]
    if node not in KEPT_ENTRIES:
        recorded = builder.recorded(node)
        KEPT_ENTRIES[node] = np.array([default]) if recorded is None else read(recorded)
    return builder.fixed(space, lambda: KEPT_ENTRIES[node])


def _reach(options: Any) -> dict[str, Any]:
    given = {"subset": options.subset, "allow_missing_dofs": options.allow_missing_dofs or None}
    return {name: value for name, value in given.items() if value is not None}


def _transpose(builder: Builder, expression: Any, dual: Any, options: Any) -> None:
    """The adjoint of an interpolation, which is how point sources are written."""
    if not isinstance(dual, fd.Cofunction):
        raise Unrecognised("an adjoint interpolation of a form")
    (argument,) = extract_arguments(expression)
    operand, space = fd.Function(argument.function_space()), dual.function_space().dual()
    items = builder.terminals(expression, space)
    data = builder.inputs(items)
    if active_positions(data) or is_multivalued(expression, space):
        raise Unrecognised("an adjoint interpolation of a nonlinear or discontinuous expression")
    linear = ufl.replace(expression, {argument: operand})
    template = builder.shared_template(
        InterpolationTemplate, linear, [*items, operand], (len(items),), space, _reach(options)
    )
    builder.emit(TransposedStep(template, data, builder.input(dual), builder.result()))
