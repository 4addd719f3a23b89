"""The derivatives of single steps as PETSc matrices, for the steps on a regulariser's way."""

from __future__ import annotations

from collections.abc import Container, Iterator
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, petsc_matrix
from firedrake_bilinear.tape.replay.solve_step import SolveStep
from firedrake_bilinear.tape.replay.steps import PointwiseStep, SpliceStep, Step
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable


def partial_derivative(step: Step, i: int) -> Any:
    """Of the result of ``step`` by its input ``i``. That of a mass solve is approximate."""
    source, output = step.inputs[i], step.output
    if isinstance(step, PointwiseStep):
        entries = np.arange(output.size)
        return selection(output, entries, entries, source.size, step.slope(i))
    if isinstance(step, SpliceStep):
        _, origin, target = step.pieces[i]
        return selection(
            output, np.arange(output.size)[target], np.arange(source.size)[origin], source.size
        )
    if isinstance(step, TemplateStep):
        step.template.load([variable.value for variable in step.inputs])
        return step.template.assembled(slope_form(step, i))
    assert isinstance(step, SolveStep)
    inverse = _inverse(_of_residual(step, step.equation.unknown))
    return inverse if source is step.load else inverse.matMult(_of_residual(step, i))


def equation_blocks(step: Step, sources: Container[Variable]) -> Iterator[tuple[Variable, Any]]:
    """The matrices that act on the tangents of the result and the ``sources``, and sum to zero."""
    output, own = step.output, np.arange(step.output.size)
    positions = [i for i in step.active if step.inputs[i] in sources]
    if not isinstance(step, SolveStep):
        yield output, selection(output, own, own, output.size, -1.0)
        yield from ((step.inputs[i], partial_derivative(step, i)) for i in positions)
        return
    is_free = step.equation.free(np.ones(output.size))
    free = selection(output, own, own, output.size, is_free)
    yield output, selection(output, own, own, output.size, 1 - is_free)
    yield output, free.matMult(_of_residual(step, step.equation.unknown))
    for i in positions:
        is_load = step.inputs[i] is step.load
        yield step.inputs[i], free if is_load else free.matMult(_of_residual(step, i))


def slope_form(step: Step, i: int) -> Any:
    """The form or interpolation that is the derivative by input ``i``, if the step has one."""
    if isinstance(step, SolveStep):
        return step.equation.template.bilinear(i) if i < step.equation.unknown else None
    return step.template.bilinear(i) if isinstance(step, TemplateStep) else None


def _of_residual(step: SolveStep, i: int) -> Any:
    template, data = step.equation.template, step.inputs[: step.equation.unknown]
    template.load([variable.value for variable in (*data, step.output)])
    return template.assembled(template.bilinear(i))


def _inverse(mass: Any) -> Any:
    """−M⁻¹ to within a quarter: two steps of Chebyshev's iteration from the diagonal."""
    rows = owned_rows(mass)
    inverse = 1 / mass.getDiagonal().array
    scaled = mass.copy()
    scaled.diagonalScale(L=PETSc.Vec().createWithArray(inverse, comm=mass.comm))
    # Gershgorin bounds the spectrum of D⁻¹M. It seldom reaches below a quarter of that.
    top = mass.comm.tompi4py().allreduce(
        (abs(rows).sum(axis=1) * inverse).max(initial=1.0), MPI.MAX
    )
    low = top / 4 if top > 1.001 else 1.0
    weight = 8 / (top**2 + 6 * top * low + low**2)
    scaled.scale(weight)
    scaled.shift(-weight * (top + low))
    scaled.diagonalScale(R=PETSc.Vec().createWithArray(inverse, comm=mass.comm))
    return scaled


def selection(output: Variable, rows: Any, columns: Any, width: int, values: Any = 1.0) -> Any:
    """A matrix into ``output`` whose entries all lie within this rank."""
    assert output.layout
    entries = np.broadcast_to(values, len(rows)).astype(float)
    local = sparse.csr_array((entries, (rows, columns)), shape=(output.size, width))
    return petsc_matrix(on_the_diagonal(local, output.layout.comm), width, output.layout.comm)
