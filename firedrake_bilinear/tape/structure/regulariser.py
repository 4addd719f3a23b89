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
from scipy import sparse

from firedrake_bilinear.matrices import owned_rows
from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.terminals import derivatives_in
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

from .partials import equation_blocks, partial_derivative, selection, slope_form

#: The steps, and the mass solves among them, beyond which a way counts as the model's.
MAX_STEPS, MAX_MASS_SOLVES = 12, 2


class _Way(NamedTuple):
    steps: int = 0
    solves: int = 0
    derivatives: int = 0  # the spatial ones that it takes
    is_curved: bool = False
    is_doubtful: bool = False


class _Term(NamedTuple):
    """The second derivative of a number by two inputs of its step."""

    step: TemplateStep
    i: int
    j: int
    order: int  # as a differential operator on the controls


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
        with_readings: bool = True,
    ) -> None:
        self._controls, self._steps, self._sweep = controls, steps, sweep
        self._ways = {control: _Way() for control in controls if _is_plain_field(control)}
        self._terms: list[_Term] = []
        self._with_doubtful, self._with_readings = with_doubtful, with_readings
        self._positions = {step.output for step in steps if isinstance(step, MeshStep)}
        self.exists = self.is_doubtful = False
        links = [step for step in steps if self._follow(step)]
        self.has_matrix = bool(self._terms)
        self.is_stiff = any(term.order for term in self._terms)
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

    def prior(self) -> Regulariser:
        """Also without the terms at points, which are readings of a control."""
        return Regulariser(self._controls, self._steps, self._sweep, False, with_readings=False)

    def matrix(self, entries: Sequence[slice], size: int) -> Any:
        """The rows that this rank owns, as a SciPy matrix, at the point of the latest derivative.

        ``entries`` are those of each control among the ``size`` that this rank owns.
        """
        with self._sweep("BilinearMetric"):
            jacobians = self._selections(entries, size)
            for step in self._links:
                parts = [
                    partial_derivative(step, i).matMult(jacobians[step.inputs[i]])
                    for i in step.active
                    if step.inputs[i] in jacobians
                ]
                jacobians[step.output] = reduce(operator.add, parts)
            return self._summed(jacobians, size)

    def orders(self) -> list[int]:
        """For each control, the highest order of a term that it reaches."""

        def reached(term: _Term) -> set[Variable]:
            source = term.step.inputs[term.i]
            way = upstream(self._links, [source], inputs_of, outputs_of)
            return {source, *(v for step in way for v in step.inputs)}

        found = [(term.order, reached(term)) for term in self._terms]
        return [max((n for n, way in found if c in way), default=0) for c in self._controls]

    @property
    def inner_size(self) -> int:
        """This rank's entries of the values on the ways."""
        return sum(step.output.size for step in self._links)

    def system(self, entries: Sequence[slice], first: int, size: int) -> tuple[Any, Any]:
        """W and T, such that the exact Hessian is that of ½ zᵀW z along T z = 0.

        z has ``size`` entries on this rank: the controls, and the values on the ways from ``first``
        on. The matrices are square, and T has its equations in the rows of those values.
        """
        with self._sweep("BilinearMetric"):
            picks, equations = self._selections(entries, size), self._nothing(size)
            for step in self._links:
                own = np.arange(step.output.size)
                picks[step.output] = selection(step.output, own, first + own, size)
                first += step.output.size
                for source, block in equation_blocks(step, picks):
                    placed = picks[step.output].transposeMatMult(block.matMult(picks[source]))
                    equations = equations + owned_rows(placed)
            return self._summed(picks, size), equations

    def _selections(self, entries: Sequence[slice], size: int) -> dict[Variable, Any]:
        return {
            control: selection(control, np.arange(control.size), np.arange(size)[part], size)
            for control, part in zip(self._controls, entries, strict=True)
            if control in self._ways
        }

    def _nothing(self, size: int) -> Any:
        comm = next((v.layout.comm for v in self._controls if v.layout), None)
        return sparse.csr_array((size, comm.allreduce(size) if comm else size))

    def _summed(self, jacobians: dict[Variable, Any], size: int) -> Any:
        """Σ Lᵀ H L."""
        total = self._nothing(size)
        for step, i, j, _ in self._terms:
            if step.output.adjoint is not None:
                step.template.load([variable.value for variable in step.inputs])
                hessian = step.template.assembled(step.template.hessian(i, j))
                left, right = jacobians[step.inputs[i]], jacobians[step.inputs[j]]
                term = owned_rows(left.transposeMatMult(hessian.matMult(right)))
                total = total + step.output.adjoint[0] * term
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
        self._ways[step.output] = _Way(
            way.steps + 1,
            way.solves + is_solve,
            way.derivatives + max(_order(slope_form(step, i)) for i in positions),
            is_curved=way.is_curved or not step.is_linear,
            is_doubtful=way.is_doubtful or bool(others),
        )
        return True

    def _note_terms(
        self, step: TemplateStep, i: int, positions: list[int], others: list[int]
    ) -> None:
        way, hessian = self._ways[step.inputs[i]], step.template.hessian
        forms = {j: form for j in positions if (form := hessian(i, j))}
        is_reading = step.template.expression.ufl_domains()[0].topological_dimension == 0
        if not (forms or way.is_curved) or (is_reading and not self._with_readings):
            return
        is_doubtful = any(hessian(i, k) for k in others) or any(
            self._ways[step.inputs[j]].is_doubtful for j in (i, *forms)
        )
        if self._with_doubtful or not is_doubtful:
            self.exists = True
            self.is_doubtful |= is_doubtful
            self._terms += [
                _Term(
                    step,
                    i,
                    j,
                    way.derivatives + _order(form) + self._ways[step.inputs[j]].derivatives,
                )
                for j, form in forms.items()
            ]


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
            equation.is_linear and not moves_matrix and not _order(equation.linearisation.form)
        )
        return is_mass and all(
            i < equation.unknown or step.inputs[i] is step.load for i in positions
        )
    if isinstance(step, TemplateStep) and isinstance(step.template, InterpolationTemplate):
        return step.template.has_matrix
    return isinstance(step, TemplateStep | PointwiseStep | SpliceStep)


def _order(form: Any) -> int:
    """The derivatives that it takes of its arguments. A jump across a facet counts as one."""
    if form is None:
        return 0
    if not isinstance(form, ufl.Form):
        return derivatives_in(form.ufl_operands[0], form.arguments()[-1])

    def on(integral: Any, argument: Any) -> int:
        is_inner = integral.integral_type().startswith("interior_facet")
        jumps = is_inner and argument.ufl_element() not in ufl.H1
        return max(derivatives_in(integral.integrand(), argument), int(jumps))

    return max((sum(on(i, a) for a in form.arguments()) for i in form.integrals()), default=0)


def _read_by(term: _Term) -> list[Variable]:
    template = term.step.template
    read = template.hessian(term.i, term.j).coefficients()
    pairs = zip(term.step.inputs, template.slots, strict=True)
    return [variable for variable, slot in pairs if slot.placeholder in read]
