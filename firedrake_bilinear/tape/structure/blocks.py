"""The tangent sweep as one sparse linear system, whose blocks are the derivatives of the steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, product
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.templates import FormTemplate, Template
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.replay.solve_step import SolveStep
from firedrake_bilinear.tape.replay.steps import (
    PointwiseStep,
    SpliceStep,
    Step,
    inputs_of,
    outputs_of,
)
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import UNSUPPORTED

from .condensation import Condensation

#: An entry takes so many bytes while the matrices are built and factorised, fill-in aside.
BYTES_PER_ENTRY = 200

#: Rows among this rank's entries of a step's result, global columns, and values.
Triplets = tuple[Any, Any, Array]


class Blocks(NamedTuple):
    """``by_controls`` u̇ + ``by_values`` ẇ = 0, where w has the states and the observed fields.

    It also has those results of other steps that would fill the matrices if they were eliminated.
    The matrices are this rank's rows. ``observed`` has, for each entry of the observed quantities
    that this rank owns, its place in w. That is −1 for a number, and where no control reaches.
    ``curvature`` is the Hessian of the integrals that read w, such as a misfit, field by field.
    It only speeds the solver up, so it has as many of them as the budget allows.
    """

    by_controls: Any
    by_values: Any
    observed: Any
    curvature: Any


def tangent_system(
    controls: Sequence[Variable],
    steps: Sequence[Step],
    observed: Sequence[Variable],
    comm: Any,
    budget: float,
) -> Blocks:
    """At the latest adjoint. Raises ``Unrecognised`` if there is none within ``budget`` bytes."""
    copies = {v: _copy(v) for v in observed if v.active and not v.is_scalar}
    readers, steps = steps, upstream(steps, list(copies), inputs_of, outputs_of)
    steps += [copy for v, copy in copies.items() if v in controls]
    values = [v for step in steps for v in step.outputs]
    columns = _Columns(controls, values, comm)
    parts, room = [], budget * comm.size / BYTES_PER_ENTRY
    for step in steps:
        rows, places, entries = map(np.concatenate, zip(*_equations(step, columns), strict=True))
        if step.output.is_scalar:
            gathered = comm.gather((rows, places, entries)) or [(rows[:0], places[:0], entries[:0])]
            rows, places, entries = map(np.concatenate, zip(*gathered, strict=True))
        parts.append((columns.start[step.output] + rows, places, entries))
        if (room := room - comm.allreduce(len(entries))) < 0:
            raise Unrecognised("the blocks exceed the memory budget")
    if not parts:
        raise Unrecognised("no control reaches an observed field")
    rows, places, entries = map(np.concatenate, zip(*parts, strict=True))
    shape = sum(map(columns.owned, values)), columns.total
    matrix = sparse.csr_array((entries, (rows, places)), shape=shape)

    def places_of(variable: Variable) -> Any:
        if variable not in copies:
            return np.full(columns.owned(variable), -1)
        held = copies[variable].output if variable in controls else variable
        return columns.start[held] + np.arange(held.size)

    places = np.concatenate(list(map(places_of, observed)))
    is_explicit = np.repeat(
        [not isinstance(step, SolveStep) for step in steps for _ in step.outputs],
        list(map(columns.owned, values)),
    )
    condensation = Condensation(matrix, columns.controls, is_explicit, comm)
    matrix, renumbered = condensation.keeping(places[places >= 0])
    places[places >= 0] = renumbered[places[places >= 0]]
    curvature = sparse.csr_array((shape[0], columns.total - columns.controls))
    for term in _curvatures(readers, columns, curvature.shape):
        if comm.allreduce((total := curvature + term).nnz) > room:
            break
        curvature = total
    curvature = _on_fewer(curvature, renumbered, matrix.shape[0], comm)
    return Blocks(matrix[:, : columns.controls], matrix[:, columns.controls :], places, curvature)


class _Columns:
    """The controls come first and then the values, each in PETSc's order. Rank 0 owns a number."""

    def __init__(self, controls: Sequence[Variable], values: Sequence[Variable], comm: Any) -> None:
        self.rank, self.total, self.values = comm.rank, 0, set(values)
        #: Of a variable, among this rank's controls or values.
        self.start: dict[Variable, int] = {}
        self._sizes: dict[Variable, Any] = {}  # on each rank
        self._firsts: dict[Variable, Any] = {}
        for variables in (controls, values):
            self.controls = self.total
            sizes = np.array(comm.allgather(list(map(self.owned, variables))), dtype=int)
            firsts = self.total + sizes.cumsum().reshape(sizes.shape) - sizes
            for variable, size, first in zip(variables, sizes.T, firsts.T, strict=True):
                self._sizes[variable], self._firsts[variable] = size, first
                self.start[variable] = first[self.rank] - firsts[self.rank, 0]
            self.total += int(sizes.sum())

    def owned(self, variable: Variable) -> int:
        if variable.is_scalar:
            return int(self.rank == 0)
        if not variable.layout or variable.layout.repeated:
            raise Unrecognised("a quantity mixes numbers with fields")
        return variable.size

    def of_own(self, variable: Variable) -> Any:
        """For each entry of the variable's value on this rank."""
        first = self._firsts[variable][0 if variable.is_scalar else self.rank]
        return first + np.arange(variable.size)

    def of_global(self, variable: Variable, entries: Any) -> Any:
        ends = self._sizes[variable].cumsum()
        owners = np.searchsorted(ends, entries, side="right")
        return (self._firsts[variable] + self._sizes[variable] - ends)[owners] + entries


def _copy(variable: Variable) -> Step:
    everything = slice(None)
    return SpliceStep([(variable, everything, everything)], Variable(layout=variable.layout))


def _curvatures(steps: Sequence[Step], columns: _Columns, shape: tuple[int, int]) -> Iterator[Any]:
    """The weighted second derivatives of the integrals, by each field of w that they read."""
    for step in steps:
        if not isinstance(step, TemplateStep) or not isinstance(step.template, FormTemplate):
            continue
        if not step.output.is_scalar or (weight := step.output.adjoint) is None:
            continue
        for i, source in enumerate(step.inputs):
            if source not in columns.values or source.is_scalar:
                continue
            with suppress(*UNSUPPORTED):
                if (form := step.template.hessian(i, i)) is not None:
                    step.template.load([variable.value for variable in step.inputs])
                    block = weight[0] * owned_rows(step.template.assembled(form)).tocoo()
                    rows = columns.start[source] + block.row
                    places = columns.of_global(source, block.col) - columns.controls
                    yield sparse.csr_array((block.data, (rows, places)), shape=shape)


def _on_fewer(matrix: Any, renumbered: Any, size: int, comm: Any) -> Any:
    """A symmetric matrix on the ``size`` unknowns that the condensation has left."""
    kept = np.flatnonzero(renumbered >= 0)
    shape = len(renumbered), size
    copying = sparse.csr_array((np.ones(kept.size), (kept, renumbered[kept])), shape=shape)
    return sparse.csr_array(copying.T @ product(matrix, on_the_diagonal(copying, comm), comm))


def _equations(step: Step, columns: _Columns) -> Iterator[Triplets]:
    """Those that give the tangent of the step's result."""
    own = np.arange(columns.owned(step.output))
    if isinstance(step, SolveStep):
        yield from _of_solve(step, columns)
        return
    yield own, columns.of_own(step.output)[own], -np.ones(own.size)
    for i in step.active:
        source = step.inputs[i]
        if isinstance(step, PointwiseStep):
            places = np.broadcast_to(columns.of_own(source), step.output.size)
            yield own, places[own], step.slope(i)[own]
        elif isinstance(step, SpliceStep) and source.is_scalar == step.output.is_scalar:
            _, origin, target = step.pieces[i]
            rows = np.arange(step.output.size)[target][: own.size]
            yield rows, columns.of_own(source)[origin][: own.size], np.ones(rows.size)
        elif isinstance(step, TemplateStep):
            step.template.load([variable.value for variable in step.inputs])
            yield from _derivative(step.template, i, source, step.output, columns)
        else:
            raise Unrecognised("a step has no sparse derivative")


def _of_solve(step: SolveStep, columns: _Columns) -> Iterator[Triplets]:
    equation, state = step.equation, step.output
    if equation.linearisation.nullspace or equation.layout.repeated:
        raise Unrecognised("an equation has a nullspace, or a number as an unknown")
    is_free = equation.free(np.ones(state.size)) > 0
    inputs = [*step.inputs[: equation.unknown], state]
    equation.template.load([variable.value for variable in inputs])
    for i, source in enumerate(inputs):
        for rows, places, entries in _derivative(equation.template, i, source, state, columns):
            yield rows[is_free[rows]], places[is_free[rows]], entries[is_free[rows]]
    if step.load and step.load.active:
        yield np.flatnonzero(is_free), columns.of_own(step.load)[is_free], np.ones(is_free.sum())
    given = step.inputs[equation.unknown :]
    for source, (rows, origin) in zip(given, equation.boundaries, strict=False):
        yield rows, columns.of_own(state)[rows], np.ones(rows.size)
        if source.active:
            yield rows, columns.of_own(source)[origin], -np.ones(rows.size)


def _derivative(
    template: Template, i: int, source: Variable, result: Variable, columns: _Columns
) -> Iterator[Triplets]:
    """By input ``i``. That of a number is one adjoint, and that by a number one tangent."""
    if not source.active:
        return
    if result.is_scalar:
        template.weight.load(np.ones(1))
        if (row := template.adjoint[i]()) is not None:
            own = slice(columns.owned(source))
            yield np.zeros(row[own].size, dtype=int), columns.of_own(source)[own], row[own]
    elif source.is_scalar:
        for j, slot in template.tangent_slots.items():
            slot.load(np.ones(1) if j == i else None)
        if (column := template.tangent()) is not None:
            yield np.arange(column.size), columns.of_own(source).repeat(column.size), column
    elif isinstance(template, InterpolationTemplate) and not template.has_matrix:
        raise Unrecognised("an interpolation has no matrix")
    elif (form := template.bilinear(i)) is not None:
        block = owned_rows(template.assembled(form)).tocoo()
        yield block.row, columns.of_global(source, block.col), block.data
