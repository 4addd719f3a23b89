"""Translating the difference between a quantity and a limit that depends on a control."""

from __future__ import annotations

from typing import Any

import ufl

from firedrake_bilinear.errors import InputError, Unrecognised
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.terminals import terminals
from firedrake_bilinear.tape.replay import formulas
from firedrake_bilinear.tape.replay.steps import PointwiseStep, active_positions
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable

from .builder import Builder


def translate_excess(builder: Builder) -> None:
    quantity = builder.dependency(builder.block.node)
    try:
        limit = _limit(builder, quantity)
    except Unrecognised as error:
        raise InputError(
            f"A limit depends on a control in a way that cannot be followed ({error}). Interpolate "
            "or assign it into a Function of the quantity's space, and give that as the limit."
        ) from error
    builder.weighted_sum([(quantity, 1), (limit, -1)], builder.result())


def _limit(builder: Builder, quantity: Variable) -> Variable:
    expression, moving = builder.block.limit, builder.block.moving

    def variable(item: Any) -> Variable:
        is_moving = isinstance(item, ufl.core.expr.Expr) and item in moving
        return builder.dependency(moving[item].node) if is_moving else builder.input(item)

    if quantity.is_scalar or expression in moving and variable(expression).is_scalar:
        partials, items = formulas.of_assignment(expression)
        return builder.emit(PointwiseStep(partials, list(map(variable, items)), Variable(0.0)))
    space = builder.block.like.function_space()
    if expression in moving and expression.function_space() == space:
        return variable(expression)
    items = terminals(expression)
    inputs = list(map(variable, items))
    active = active_positions(inputs)
    template = builder.shared_template(InterpolationTemplate, expression, items, active, space, {})
    return builder.emit(TemplateStep(template, inputs, builder.field(space)))
