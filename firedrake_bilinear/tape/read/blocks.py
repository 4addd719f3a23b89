"""Translating each kind of block into steps."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.interpolation import InterpolateOptions
from pyadjoint.adjfloat import AdjFloatExprBlock

from firedrake_bilinear.arrays import Layout
from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.forms.templates import FormTemplate
from firedrake_bilinear.tape.history.assemblers import assembly_options
from firedrake_bilinear.tape.observe.observation import Excess, Observation
from firedrake_bilinear.tape.replay import formulas
from firedrake_bilinear.tape.replay.steps import PointwiseStep, SpliceStep, overlay
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.equation import boundary_entries

from .builder import Builder
from .limits import translate_excess
from .solves import translate_solve
from .transfers import transfer, translate_interpolation


def translate(builder: Builder) -> None:
    """Raises ``Unrecognised`` for a block that has to run through its own methods."""
    # Subclasses may do anything, so only these exact types are specialised.
    if (kind := type(builder.block)) not in _TRANSLATIONS:
        raise Unrecognised(f"a {kind.__name__}")
    _TRANSLATIONS[kind](builder)


def _assemble(builder: Builder) -> None:
    form = builder.block.form
    if isinstance(form, fd.Interpolate):
        return translate_interpolation(builder, form)
    if len(form.arguments()) > 1:
        raise Unrecognised("the diagonal of a matrix")
    output = builder.result()
    compiler, bcs = assembly_options(form)
    if not bcs:
        _sum_of_forms(builder, form, compiler, output)
        return
    assert output.layout
    whole = _sum_of_forms(builder, form, compiler, Variable(layout=output.layout))
    free = np.ones(output.size, dtype=bool)
    for target, _ in boundary_entries(bcs, Layout(output.layout.dual)):
        free[target] = False
    builder.emit(SpliceStep([(whole, free, free)], output))


def _sum_of_forms(builder: Builder, form: Any, compiler: dict | None, output: Variable) -> Variable:
    if isinstance(form, ufl.Form) and not (form.empty() or form.base_form_operators()):
        return builder.template(FormTemplate, form, output, compiler)
    if isinstance(form, fd.Cofunction):
        return builder.weighted_sum([(builder.input(form), 1)], output)
    if not isinstance(form, ufl.FormSum):
        raise Unrecognised("a form with operators in it")

    def term(part: Any) -> Variable:
        if isinstance(part, fd.Cofunction):
            return builder.input(part)
        return _sum_of_forms(builder, part, compiler, Variable(output.like, output.layout))

    pairs = zip(form.components(), form.weights(), strict=True)
    return builder.weighted_sum([(term(part), weight) for part, weight in pairs], output)


def _assign(builder: Builder) -> None:
    block, expression = builder.block, getattr(builder.block, "expr", None)
    if expression is None:
        expression = block.get_dependencies()[0].output
        partials, inputs = formulas.of_sum(1), [builder.dependency(block.get_dependencies()[0])]
    else:
        partials, items = formulas.of_assignment(expression)
        inputs = builder.inputs(items)
    output = builder.result()
    assert output.layout
    for variable in inputs:
        if variable.layout and not variable.is_scalar:
            if not _same_nodes(variable.layout.space, output.layout.space):
                return transfer(builder, expression, InterpolateOptions(allow_missing_dofs=True))
        elif variable.active and not variable.is_scalar:
            raise Unrecognised("an assignment from an array")
    builder.emit(PointwiseStep(partials, inputs, output))


def _assign_constant(builder: Builder) -> None:
    if builder.block.assigned_list:
        raise Unrecognised("a Constant assigned from a list")
    _copy(builder)


def _arithmetic(builder: Builder) -> None:
    inputs = [builder.version(node) for node in builder.block.get_dependencies()]
    if not all(isinstance(variable.like, Number) for variable in inputs):
        raise Unrecognised("arithmetic on more than numbers")
    builder.emit(PointwiseStep(formulas.of_arithmetic(builder.block), inputs, builder.result()))


def _subfunction(builder: Builder) -> None:
    whole = builder.dependency(builder.block.get_dependencies()[0])
    assert whole.layout
    piece = (whole, whole.layout.fields[builder.block.sub_idx], slice(None))
    builder.emit(SpliceStep([piece], builder.result()))


def _merge(builder: Builder) -> None:
    first, second = builder.block.get_dependencies()
    part, whole = builder.version(first), builder.dependency(second)
    assert whole.layout
    piece = (part, slice(None), whole.layout.fields[builder.block.sub_idx])
    builder.emit(overlay(whole, [piece], builder.result()))


def _copy(builder: Builder) -> None:
    source = builder.dependency(builder.block.get_dependencies()[0])
    builder.emit(PointwiseStep(formulas.of_sum(1), [source], builder.result()))


def _coordinates(builder: Builder) -> None:
    source = builder.input(builder.block.get_outputs()[0].output)
    builder.emit(PointwiseStep(formulas.of_sum(1), [source], builder.result()))


def _same_nodes(first: Any, second: Any) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a.node_set is b.node_set and a.block_size == b.block_size for a, b in pairs)


_TRANSLATIONS: dict[type, Callable[[Builder], None]] = {
    Observation: _copy,
    Excess: translate_excess,
    stock.AssembleBlock: _assemble,
    stock.FunctionAssignBlock: _assign,
    CofunctionAssignBlock: _assign,
    stock.ConstantAssignBlock: _assign_constant,
    AdjFloatExprBlock: _arithmetic,
    stock.SubfunctionBlock: _subfunction,
    stock.FunctionMergeBlock: _merge,
    stock.MeshInputBlock: _coordinates,
    stock.SolveVarFormBlock: translate_solve,
    stock.NonlinearVariationalSolveBlock: translate_solve,
    stock.ProjectBlock: translate_solve,
}
