"""Translating the blocks of a tape into steps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from numbers import Number
from typing import Any, TypeVar

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.interpolation import InterpolateOptions
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_base_form_operators

from firedrake_bilinear.arrays import FIELDS, Layout, is_real
from firedrake_bilinear.errors import InputError, Unrecognised
from firedrake_bilinear.tape.forms.templates import FormTemplate, InterpolationTemplate, Template
from firedrake_bilinear.tape.forms.terminals import signature, terminals
from firedrake_bilinear.tape.replay import formulas
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep
from firedrake_bilinear.tape.replay.steps import (
    PointwiseStep,
    SpliceStep,
    Step,
    TemplateStep,
    active_positions,
)
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.workspace import Workspace

from .hazards import refuse_wrong_replay
from .taped_solve import TapedSolve
from .timeline import Timeline, boundary_expression

T = TypeVar("T")


class Program:
    """The steps that lead from the controls of ``rf`` to its functional.

    ``leaves`` pairs each variable that no step computes with a way to fetch its value.
    ``computed`` maps the block variables that steps stand in for to their variables.
    """

    def __init__(self, rf: Any, workspace: Workspace) -> None:
        self.steps: list[Step] = []
        self.leaves: list[tuple[Variable, Callable[[], Any]]] = []
        self.computed: dict[Any, Variable] = {}
        self._workspace = workspace
        self._variables: dict[Hashable, Variable] = {}
        self._shared: dict[Hashable, Any] = {}
        self.timeline = Timeline(rf)
        self._check_meshes()
        self.controls = [self._result(node) for node in self.timeline.controls]
        for control in self.controls:
            control.active = True
        for block in self.timeline.blocks:
            self._translate(block)
        own = [step.block for step in self.steps if isinstance(step, BlockStep)]
        moved = {node for node, variable in self.computed.items() if variable.active}
        refuse_wrong_replay(own, self.timeline.producer, moved)
        self.functional = self._input(rf.functional.block_variable)

    def _translate(self, block: Any) -> None:
        try:
            self.steps.append(_TRANSLATIONS.get(type(block), _decline)(self, block))
        except Unrecognised:
            if isinstance(block, stock.DirichletBCBlock):
                return  # the solve that uses it reads it
            nodes = block.get_dependencies()
            inputs = [self._input(node) for node in nodes]
            outputs = [self._result(node) for node in block.get_outputs()]
            for node in nodes:
                if isinstance(node.output, fd.DirichletBC) and self._depends_on_control(node):
                    raise
            computed = [node in self.computed for node in nodes]
            self.steps.append(BlockStep(block, inputs, computed, outputs))

    # Variables

    def _new(self, like: Any) -> Variable:
        if not isinstance(like, FIELDS):
            return Variable(like)
        space = like.function_space()
        if any(V.boundary_set for V in space):
            raise Unrecognised("it uses a restricted function space")
        return Variable(like, self._share(space, lambda: Layout(space)))

    def _result(self, node: Any) -> Variable:
        self._variables[node] = self.computed[node] = self._new(node.output)
        return self._variables[node]

    def _leaf(self, key: Hashable, like: Any, fetch: Callable[[], Any]) -> Variable:
        if key not in self._variables:
            variable = self._variables[key] = self._new(like)
            if variable.is_numeric or hasattr(like, "__array__"):
                self.leaves.append((variable, fetch))
        return self._variables[key]

    def _input(self, node: Any) -> Variable:
        if type(node) is not BlockVariable:
            raise Unrecognised(f"it holds a {type(node).__name__}")
        return self._leaf(node, node.output, lambda: node.saved_output)

    def _inputs(self, items: Sequence[Any], block: Any) -> list[Variable]:
        """The variables behind the Functions, Constants and floats of an expression."""
        recorded = {id(node.output): node for node in block.get_dependencies()}

        def variable(item: Any) -> Variable:
            if isinstance(item, float):
                return self._leaf(item, item, lambda: item)
            node = recorded.get(id(item)) or self.timeline.version(item, block)
            return self._input(node) if node else self._leaf(("live", id(item)), item, lambda: item)

        return [variable(item) for item in items]

    def _form_inputs(self, items: Sequence[Any], block: Any) -> list[Variable]:
        variables = self._inputs(items, block)
        if any(v.active and not v.layout for v in variables):
            raise InputError(
                "A Constant in a form is assigned a value that depends on the control. "
                'Use a Function in FunctionSpace(mesh, "R", 0), which can be differentiated.'
            )
        return variables

    def _share(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._shared:
            self._shared[key] = build()
        return self._shared[key]

    def _depends_on_control(self, condition: Any) -> bool:
        nodes = self.timeline.producer[condition].get_dependencies()
        return any(self._input(node).active for node in nodes)

    def _check_meshes(self) -> None:
        versions: dict[int, Any] = {}
        for block in self.timeline.blocks:
            for node in block.get_dependencies():
                if isinstance(node.output, fd.MeshGeometry):
                    moved = self.timeline.producer.get(node) in self.timeline.bystanders
                    if moved or versions.setdefault(id(node.output), node) is not node:
                        raise Unrecognised("the mesh moves")

    # Blocks

    def _assemble(self, block: Any) -> Step:
        form, node = block.form, block.get_outputs()[0]
        if isinstance(form, fd.Interpolate):
            target, expression = form.argument_slots()
            if not isinstance(target, ufl.Coargument) or len(form.arguments()) != 1:
                raise Unrecognised("an adjoint interpolation")
            if form.options != InterpolateOptions():
                raise Unrecognised("an interpolation with options")
            return self._interpolate(expression, block, self._result(node))
        if not isinstance(form, ufl.Form) or form.empty() or form.base_form_operators():
            raise Unrecognised("a form with operators in it")
        return self._apply(FormTemplate, form, block, self._result(node))

    def _interpolate(self, expression: Any, block: Any, output: Variable) -> Step:
        assert output.layout
        if extract_base_form_operators(expression):
            raise Unrecognised("a nested interpolation")
        return self._apply(InterpolationTemplate, expression, block, output, output.layout.space)

    def _apply(self, kind: Any, expression: Any, block: Any, output: Variable, *rest: Any) -> Step:
        items = terminals(expression)
        inputs = self._form_inputs(items, block)
        active = active_positions(inputs)

        def build() -> Template:
            template = kind(expression, items, active, *rest)
            template.differentiate(active)
            return template

        return TemplateStep(
            self._share((signature(expression), active, rest), build), inputs, output
        )

    def _assign(self, block: Any) -> Step:
        if getattr(block, "expr", None) is None:
            partials, _ = formulas.of_assignment(0.0)
            inputs = [self._input(block.get_dependencies()[0])]
        else:
            partials, items = formulas.of_assignment(block.expr)
            inputs = self._inputs(items, block)
        output = self._result(block.get_outputs()[0])
        assert output.layout
        for variable in inputs:
            if variable.layout and not variable.is_scalar:
                if not _same_nodes(variable.layout.space, output.layout.space):
                    raise Unrecognised("an assignment between meshes")
            elif variable.active and not variable.is_scalar:
                raise Unrecognised("an assignment from an array")
        return PointwiseStep(partials, inputs, output)

    def _assign_constant(self, block: Any) -> Step:
        # Its own replay would write to the user's Constant.
        if block.assigned_list:
            raise Unrecognised("a Constant assigned from a list")
        source = self._input(block.get_dependencies()[0])
        identity, _ = formulas.of_assignment(0.0)
        return PointwiseStep(identity, [source], self._result(block.get_outputs()[0]))

    def _arithmetic(self, block: Any) -> Step:
        inputs = [self._input(node) for node in block.get_dependencies()]
        if not all(isinstance(variable.like, Number) for variable in inputs):
            raise Unrecognised("arithmetic on more than numbers")
        return PointwiseStep(
            formulas.of_arithmetic(block), inputs, self._result(block.get_outputs()[0])
        )

    def _subfunction(self, block: Any) -> Step:
        whole = self._input(block.get_dependencies()[0])
        assert whole.layout
        piece = (whole, whole.layout.fields[block.sub_idx], slice(None))
        return SpliceStep([piece], self._result(block.get_outputs()[0]))

    def _merge(self, block: Any) -> Step:
        part, whole = (self._input(node) for node in block.get_dependencies())
        assert whole.layout
        pieces = [(whole, field, field) for field in whole.layout.fields]
        pieces[block.sub_idx] = (part, slice(None), whole.layout.fields[block.sub_idx])
        return SpliceStep(pieces, self._result(block.get_outputs()[0]))

    def _solve(self, block: Any) -> Step:
        taped = TapedSolve(block)
        data = self._form_inputs(taped.data, block)
        conditions = [n for n in block.get_dependencies() if isinstance(n.output, fd.DirichletBC)]
        values = [self._boundary_value(node) for node in conditions]
        bcs = [node.output for node in conditions]
        active, lifted = active_positions(data), bool(active_positions(values))
        equation = self._share(
            (taped.key(bcs), active, lifted), lambda: taped.equation(active, bcs, lifted)
        )
        load = self._load(taped.loads, block) if taped.loads else None
        guess = None if taped.is_linear_form else self._inputs([block.func], block)[0]
        output = self._result(block.get_outputs()[0])
        return SolveStep(equation, self._workspace, data, values, load, guess, output)

    def _load(self, loads: Sequence[tuple[Any, float]], block: Any) -> Variable:
        """The weighted sum of the assembled Cofunctions in an equation."""
        total = self._new(loads[0][0])
        inputs = self._inputs([item for load in loads for item in load], block)
        self.steps.append(PointwiseStep(formulas.of_weighted_sum(len(loads)), inputs, total))
        return total

    def _boundary_value(self, node: Any) -> Variable:
        """The value of a Dirichlet condition, as a field in the condition's space."""
        bc, block = node.output, self.timeline.producer[node]
        space, value = bc.function_space(), boundary_expression(block)
        if isinstance(value, fd.Function) and not is_real(value.function_space()):
            return self._inputs([value], block)[0]
        items = terminals(value) if isinstance(value, ufl.core.expr.Expr) else []
        inputs = self._form_inputs(items, block)
        like = self._share(("sample", space), lambda: fd.Function(space))
        if not items:
            return self._leaf(
                ("bc", id(bc)), like, lambda: fd.Function(space).assign(bc.function_arg)
            )
        key = ("bc", id(bc), *inputs)
        if key not in self._variables:
            self.steps.append(self._interpolate(value, block, output := self._new(like)))
            self._variables[key] = output
        return self._variables[key]


def _same_nodes(first: Any, second: Any) -> bool:
    return all(a.dof_dset is b.dof_dset for a, b in zip(first, second, strict=True))


def _decline(program: Program, block: Any) -> Step:
    raise Unrecognised(f"a {type(block).__name__}")


# Subclasses may do anything, so only these exact types are specialised.
_TRANSLATIONS: dict[type, Callable[[Program, Any], Step]] = {
    stock.AssembleBlock: Program._assemble,
    stock.FunctionAssignBlock: Program._assign,
    CofunctionAssignBlock: Program._assign,
    stock.ConstantAssignBlock: Program._assign_constant,
    AdjFloatExprBlock: Program._arithmetic,
    stock.SubfunctionBlock: Program._subfunction,
    stock.FunctionMergeBlock: Program._merge,
    stock.SolveVarFormBlock: Program._solve,
    stock.NonlinearVariationalSolveBlock: Program._solve,
    stock.ProjectBlock: Program._solve,
}
