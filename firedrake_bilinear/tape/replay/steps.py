"""The explicit steps of the fast tape. Each knows its part of four sweeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array, add, repeat

from .variables import Variable


class Step:
    """One operation of the model, from ``inputs`` to ``outputs``."""

    #: A linear step's second-order sweep needs no tangents.
    is_linear = False
    #: An implicit step's second-order sweep needs the tangents of its outputs too.
    is_implicit = False
    #: The block that it stands for, in whole or in part.
    block: Any = None

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.active = active_positions(inputs)
        for output in outputs:
            output.active = bool(self.active)

    @property
    def output(self) -> Variable:
        return self.outputs[0]

    def forward(self) -> None:
        raise NotImplementedError

    def tangent(self) -> None:
        raise NotImplementedError

    def adjoint(self) -> None:
        raise NotImplementedError

    def second(self) -> None:
        raise NotImplementedError

    def gauss_newton(self) -> None:
        """``second``, as if a step that computes a field were linear."""
        if not self.output.layout or self.output.is_scalar:
            return self.second()
        adjoints = [output.adjoint for output in self.outputs]
        try:
            for output in self.outputs:
                output.adjoint = np.zeros(output.size)
            self.second()
        finally:
            for output, adjoint in zip(self.outputs, adjoints, strict=True):
                output.adjoint = adjoint

    def release(self) -> None:
        """Let go of any arrays that it holds besides those of its variables."""


class LinearStep(Step):
    """A linear map of the first input. The others shape the map, and no control moves them."""

    is_linear = True

    def __init__(self, inputs: Sequence[Variable], output: Variable) -> None:
        super().__init__(inputs, [output])

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _transpose(self, x: Array) -> Array:
        raise NotImplementedError

    def forward(self) -> None:
        self.output.value = self._apply(self.inputs[0].value)

    def tangent(self) -> None:
        tangent = self.inputs[0].tangent
        self.output.tangent = None if tangent is None else self._apply(tangent)

    def adjoint(self) -> None:
        if self.output.adjoint is not None:
            self.inputs[0].add_adjoint(self._transpose(self.output.adjoint))

    def second(self) -> None:
        if self.output.second is not None:
            self.inputs[0].add_second(self._transpose(self.output.second))


def active_positions(variables: Sequence[Variable]) -> tuple[int, ...]:
    return tuple(i for i, variable in enumerate(variables) if variable.active)


class PointwiseStep(Step):
    """``assign``, or arithmetic on numbers: one formula at every entry.

    ``partial(positions)`` is the formula's derivative by those inputs, as a function of
    all inputs, or ``None`` if it vanishes. Scalar inputs are broadcast.
    """

    def __init__(
        self,
        partial: Callable[[tuple[int, ...]], Callable[..., Any] | None],
        inputs: Sequence[Variable],
        output: Variable,
    ) -> None:
        super().__init__(inputs, [output])
        self._formula: Any = partial(())
        self._slopes = {i: slope for i in self.active if (slope := partial((i,)))}
        pairs = [(i, j) for i in self.active for j in self.active]
        self._curvatures = {pair: f for pair in pairs if (f := partial(pair))}
        self.is_linear = not self._curvatures

    def _evaluate(self, function: Callable[..., Any]) -> Any:
        return function(*map(self._broadcast, self.inputs))

    def _broadcast(self, variable: Variable) -> Any:
        """By its kind and not its local size, so that a result is new on all ranks or on none."""
        if variable.is_scalar:
            return variable.value if self.output.is_scalar else variable.value[0]
        return variable.value if variable.layout else repeat(variable.value, self.output.size)

    def _fill(self, values: Any) -> Array:
        size = self.output.size
        return values if np.shape(values) == (size,) else np.full(size, values, dtype=float)

    def _collect(self, i: int, values: Array) -> Array:
        """The transpose of broadcasting input ``i``."""
        if self.inputs[i].is_scalar and self.output.layout and not self.output.is_scalar:
            return np.array([self.output.layout.sum(values)])
        return values

    def slope(self, i: int) -> Array:
        return self._fill(self._evaluate(self._slopes[i]) if i in self._slopes else 0.0)

    def forward(self) -> None:
        self.output.value = self._fill(self._evaluate(self._formula))

    def tangent(self) -> None:
        total = None
        for i, slope in self._slopes.items():
            if (tangent := self.inputs[i].tangent) is not None:
                total = add(total, self._fill(self._evaluate(slope) * tangent))
        self.output.tangent = total

    def adjoint(self) -> None:
        for i, slope in self._slopes.items():
            term = self._evaluate(slope) * self.output.adjoint
            self.inputs[i].add_adjoint(self._collect(i, term))

    def second(self) -> None:
        if self.output.second is not None:
            for i, slope in self._slopes.items():
                term = self._evaluate(slope) * self.output.second
                self.inputs[i].add_second(self._collect(i, term))
        for (i, j), curvature in self._curvatures.items():
            if (tangent := self.inputs[j].tangent) is not None:
                term = self._evaluate(curvature) * tangent * self.output.adjoint
                self.inputs[i].add_second(self._collect(i, term))


class SpliceStep(Step):
    """Entries picked from several inputs, such as a field of a mixed Function. The rest are zero.

    ``pieces`` holds ``(input, source, target)``: entries of an input and their place in the output.
    """

    is_linear = True

    def __init__(self, pieces: Sequence[tuple[Variable, Any, Any]], output: Variable) -> None:
        super().__init__([variable for variable, _, _ in pieces], [output])
        self.pieces = pieces

    def _gather(self, attribute: str) -> Array:
        result = np.zeros(self.output.size)
        for variable, source, target in self.pieces:
            if (values := getattr(variable, attribute)) is not None:
                result[target] = values[source]
        return result

    def _scatter(self, attribute: str) -> None:
        values = getattr(self.output, attribute)
        for variable, source, target in self.pieces:
            if variable.active and values is not None:
                term = np.zeros(variable.size)
                term[source] = values[target]
                setattr(variable, attribute, add(getattr(variable, attribute), term))

    def forward(self) -> None:
        self.output.value = self._gather("value")

    def tangent(self) -> None:
        self.output.tangent = self._gather("tangent")

    def adjoint(self) -> None:
        self._scatter("adjoint")

    def second(self) -> None:
        self._scatter("second")


def overlay(base: Variable, pieces: Sequence[tuple[Variable, Any, Any]], output: Variable) -> Step:
    """``base`` with ``pieces`` written over it, which must not overlap."""
    kept = np.ones(output.size, dtype=bool)
    for _, _, target in pieces:
        kept[target] = False
    return SpliceStep([(base, kept, kept), *pieces], output)


def inputs_of(step: Step) -> list[Variable]:
    return step.inputs


def outputs_of(step: Step) -> list[Variable]:
    return step.outputs
