"""The Hessian of the terms of J that reach the controls without the model's solves.

A control may pass through assignments, interpolations and mass solves on its way to such a term.
With L the sparse Jacobian of that way, and H the term's own Hessian, the term gives Lᵀ H L.

If the model's results join the way, as in y + Δt k, they may cancel the term. Such a term is
doubtful, and only Hessian actions can tell.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, petsc_matrix
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.terminals import has_derivatives
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.replay.mesh_step import MeshStep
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

#: The steps, and the mass solves among them, beyond which a way counts as the model's.
MAX_STEPS, MAX_MASS_SOLVES = 12, 2


class _Way(NamedTuple):
    steps: int = 0
    solves: int = 0
    is_stiff: bool = False  # whether it takes spatial derivatives
    is_curved: bool = False
    is_doubtful: bool = False


class _Term(NamedTuple):
    """The second derivative of a number by two inputs of its step."""

    step: TemplateStep
    i: int
    j: int
    is_stiff: bool


class Regulariser:
    """``exists`` says whether J has such a term, and ``is_stiff`` whether one has derivatives.

    ``shapes`` says of each control whether it is carried into the coordinates of a mesh. ``sweep``
    is the context in which the tape's forms are assembled.
    """

    def __init__(
        self,
        controls: Sequence[Variable],
        steps: Sequence[Step],
        sweep: Callable[[str], Any],
        with_doubtful: bool = True,
    ) -> None:
        self._controls, self._steps, self._sweep = controls, steps, sweep
        self._ways = {control: _Way() for control in controls if _is_plain_field(control)}
        self._terms: list[_Term] = []
        self._with_doubtful = with_doubtful
        self._positions = {step.output for step in steps if isinstance(step, MeshStep)}
        self.exists = self.is_doubtful = False
        links = [step for step in steps if self._follow(step)]
        self.has_matrix = bool(self._terms)
        self.is_stiff = any(term.is_stiff for term in self._terms)
        used = (step.inputs[k] for step, i, j, _ in self._terms for k in (i, j))
        self._links = upstream(links, used, inputs_of, outputs_of)
        #: Those whose values :meth:`matrix` reads.
        self.variables = {v for term in self._terms for v in _read_by(term)}
        self.variables.update(v for step in self._links for v in (*step.inputs, *step.outputs))
        #: Whether it changes with the control, other than by a common factor.
        self.varies = any(not step.is_linear for step in self._links) or any(
            variable.active for term in self._terms for variable in _read_by(term)
        )
        moved = {step.inputs[0] for step in steps if isinstance(step, MeshStep)}
        explicit = [step for step in links if not isinstance(step, SolveStep)]
        moved.update(v for s in upstream(explicit, moved, inputs_of, outputs_of) for v in s.inputs)
        self.shapes = [control in moved for control in controls]

    def certain(self) -> Regulariser:
        """Without the doubtful terms."""
        return Regulariser(self._controls, self._steps, self._sweep, with_doubtful=False)

    def matrix(self, entries: Sequence[slice], size: int) -> Any:
        """The rows that this rank owns, as a SciPy matrix, at the point of the latest derivative.

        ``entries`` are those of each control among the ``size`` that this rank owns.
        """
        with self._sweep("BilinearMetric"):
            jacobians = {
                control: _selection(control, np.arange(control.size), np.arange(size)[part], size)
                for control, part in zip(self._controls, entries, strict=True)
                if control in self._ways
            }
            for step in self._links:
                parts = [
                    self._partial(step, i).matMult(jacobians[step.inputs[i]])
                    for i in step.active
                    if step.inputs[i] in jacobians
                ]
                jacobians[step.output] = reduce(operator.add, parts)
            comm = next((v.layout.comm for v in self._controls if v.layout), None)
            total = sparse.csr_array((size, comm.allreduce(size) if comm else size))
            for step, i, j, _ in self._terms:
                if step.output.adjoint is not None:
                    step.template.load([variable.value for variable in step.inputs])
                    hessian = step.template.assembled(step.template.hessian(i, j))
                    left, right = jacobians[step.inputs[i]], jacobians[step.inputs[j]]
                    term = step.output.adjoint[0] * owned_rows(
                        left.transposeMatMult(hessian.matMult(right))
                    )
                    total = total + term
            return total

    def _follow(self, step: Step) -> bool:
        """Note ``step`` if it is a term, and return whether it carries a control further."""
        positions = [i for i in step.active if step.inputs[i] in self._ways]
        if not positions or isinstance(step, MeshStep):  # every form is curved in its mesh
            return False
        way = _Way(*map(max, zip(*(self._ways[step.inputs[i]] for i in positions), strict=True)))
        others = [
            i for i in step.active if i not in positions and step.inputs[i] not in self._positions
        ]
        if isinstance(step, TemplateStep) and not step.output.layout:
            for i in positions:
                self._note_terms(step, i, positions, others)
            return False
        is_solve = isinstance(step, SolveStep)
        if (
            way.steps >= MAX_STEPS
            or way.solves + is_solve > MAX_MASS_SOLVES
            or not _is_local(step, positions)
        ):
            return False
        is_stiff = way.is_stiff or any(_is_stiff(_slope(step, i)) for i in positions)
        self._ways[step.output] = _Way(
            way.steps + 1,
            way.solves + is_solve,
            is_stiff,
            is_curved=way.is_curved or not step.is_linear,
            is_doubtful=way.is_doubtful or bool(others),
        )
        return True

    def _note_terms(
        self, step: TemplateStep, i: int, positions: list[int], others: list[int]
    ) -> None:
        way, hessian = self._ways[step.inputs[i]], step.template.hessian
        forms = {j: form for j in positions if (form := hessian(i, j))}
        if not (forms or way.is_curved):
            return
        is_doubtful = any(hessian(i, k) for k in others) or any(
            self._ways[step.inputs[j]].is_doubtful for j in (i, *forms)
        )
        if self._with_doubtful or not is_doubtful:
            self.exists = True
            self.is_doubtful |= is_doubtful
            self._terms += [
                _Term(step, i, j, way.is_stiff or _is_stiff(form)) for j, form in forms.items()
            ]

    def _partial(self, step: Step, i: int) -> Any:
        """The derivative of the result of ``step`` by its input ``i``, as a PETSc matrix."""
        source, output = step.inputs[i], step.output
        if isinstance(step, PointwiseStep):
            entries = np.arange(output.size)
            return _selection(output, entries, entries, source.size, step.slope(i))
        if isinstance(step, SpliceStep):
            _, origin, target = step.pieces[i]
            return _selection(
                output, np.arange(output.size)[target], np.arange(source.size)[origin], source.size
            )
        if isinstance(step, TemplateStep):
            step.template.load([variable.value for variable in step.inputs])
            return step.template.assembled(_slope(step, i))
        assert isinstance(step, SolveStep)
        equation = step.equation
        equation.template.load([*(v.value for v in step.inputs[: equation.unknown]), output.value])
        mass = equation.template.assembled(equation.template.bilinear(equation.unknown))
        if source is step.load:
            return _inverse(mass)
        return _inverse(mass).matMult(equation.template.assembled(_slope(step, i)))


def _is_plain_field(variable: Variable) -> bool:
    return variable.layout is not None and not variable.layout.repeated


def _is_local(step: Step, positions: list[int]) -> bool:
    """Whether the step's Jacobian is sparse, or nearly so."""
    if not _is_plain_field(step.output):
        return False
    if isinstance(step, SolveStep):
        equation = step.equation
        moves_matrix = any(
            step.inputs[i].active for i in equation.linearisation.reads if i < equation.unknown
        )
        is_mass = (
            equation.is_linear and not moves_matrix and not _is_stiff(equation.linearisation.form)
        )
        return is_mass and all(
            i < equation.unknown or step.inputs[i] is step.load for i in positions
        )
    if isinstance(step, TemplateStep) and isinstance(step.template, InterpolationTemplate):
        return step.template.has_matrix
    return isinstance(step, TemplateStep | PointwiseStep | SpliceStep)


def _slope(step: Step, i: int) -> Any:
    """The form or interpolation that is the derivative by input ``i``, if the step has one."""
    if isinstance(step, SolveStep):
        return step.equation.template.bilinear(i) if i < step.equation.unknown else None
    return step.template.bilinear(i) if isinstance(step, TemplateStep) else None


def _is_stiff(form: Any) -> bool:
    """Whether it takes derivatives of either argument, or their jumps across facets."""
    if form is None:
        return False
    if not isinstance(form, ufl.Form):
        return has_derivatives(form.ufl_operands[0], form.arguments()[-1])
    return any(
        (i.integral_type().startswith("interior_facet") and argument.ufl_element() not in ufl.H1)
        or has_derivatives(i.integrand(), argument)
        for i in form.integrals()
        for argument in form.arguments()
    )


def _read_by(term: _Term) -> list[Variable]:
    template = term.step.template
    read = template.hessian(term.i, term.j).coefficients()
    pairs = zip(term.step.inputs, template.slots, strict=True)
    return [variable for variable, slot in pairs if slot.placeholder in read]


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


def _selection(output: Variable, rows: Any, columns: Any, width: int, values: Any = 1.0) -> Any:
    """A matrix into ``output`` whose entries all lie within this rank."""
    assert output.layout
    entries = np.broadcast_to(values, len(rows)).astype(float)
    local = sparse.csr_array((entries, (rows, columns)), shape=(output.size, width))
    return petsc_matrix(on_the_diagonal(local, output.layout.comm), width, output.layout.comm)
