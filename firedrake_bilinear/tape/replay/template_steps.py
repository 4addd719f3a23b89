"""The steps that run a compiled form or interpolation."""

from __future__ import annotations

from collections.abc import Sequence

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.tape.forms.templates import Template

from .steps import LinearStep, Step
from .variables import Variable


class TemplateStep(Step):
    """``assemble`` of a form, or ``interpolate``."""

    def __init__(self, template: Template, inputs: Sequence[Variable], output: Variable) -> None:
        super().__init__(inputs, [output])
        self.template = template
        self.is_linear = template.is_linear

    def _load(self, tangents: bool = False) -> Template:
        self.template.load([variable.value for variable in self.inputs])
        for i in self.active if tangents else ():
            self.template.tangent_slots[i].load(self.inputs[i].tangent)
        return self.template

    def forward(self) -> None:
        self.output.value = self._load().value()

    def tangent(self) -> None:
        self.output.tangent = self._load(tangents=True).tangent()

    def adjoint(self) -> None:
        self._load().weight.load(self.output.adjoint)
        for i in self.active:
            self.inputs[i].add_adjoint(self.template.adjoint[i]())

    def second(self) -> None:
        self._load(tangents=True).weight.load(self.output.adjoint)
        self.template.second_weight.load(self.output.second)
        for i in self.active:
            self.inputs[i].add_second(self.template.second[i]())


class TransposedStep(LinearStep):
    """An adjoint interpolation: the transpose of a template that is linear in its last input."""

    def __init__(
        self, template: Template, data: Sequence[Variable], dual: Variable, output: Variable
    ) -> None:
        super().__init__([dual, *data], output)
        self._template = template

    def _apply(self, x: Array) -> Array:
        self._template.load([*(variable.value for variable in self.inputs[1:]), None])
        self._template.weight.load(x)
        return self._template.adjoint[len(self.inputs) - 1]()

    def _transpose(self, x: Array) -> Array:
        self._template.load([*(variable.value for variable in self.inputs[1:]), x])
        return self._template.value()
