"""One equation F(x, y) = 0 on placeholders, shared by every solve that has its form."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from firedrake_bilinear.controls.space import Array
from firedrake_bilinear.tape.forms.templates import FormTemplate, signature, terminals, vanishes
from firedrake_bilinear.tape.replay.variables import Layout, Slot, Unrecognised, read, write

from .assembled_jacobian import AssembledJacobian
from .delegated_jacobian import DelegatedJacobian
from .solver_options import SolverOptions
from .workspace import Jacobian, Workspace


class Equation:
    """``inputs`` are the terminals of the forms, with the unknown last.

    ``approximate_jacobian`` and ``preconditioner`` are the user's ``J`` and ``Jp``, or ``None``.
    ``lifted`` says whether the Dirichlet values depend on a control.
    """

    def __init__(
        self,
        residual: Any,
        inputs: Sequence[Any],
        active: Sequence[int],
        bcs: Sequence[Any],
        lifted: bool,
        options: SolverOptions,
        approximate_jacobian: Any,
        preconditioner: Any,
    ) -> None:
        self.unknown = len(inputs) - 1
        self.space = inputs[-1].function_space()
        if residual.arguments()[0].function_space() != self.space:
            raise Unrecognised("a solve has different test and trial spaces")
        self.layout = Layout(self.space)
        self.options = options
        self.template = FormTemplate(residual, inputs, [*active, self.unknown], options.compiler)
        self.template.differentiate([*active, self.unknown] if lifted else active, self.unknown)
        self._approximate_jacobian = approximate_jacobian

        # The Jacobian has placeholders of its own, so that it can stay behind the residual.
        jacobian = expand_derivatives(fd.derivative(residual, inputs[-1]))
        if vanishes(jacobian):
            raise Unrecognised("an equation does not depend on its unknown")
        self.is_linear = inputs[-1] not in jacobian.coefficients()
        used = [*terminals(jacobian), *(terminals(preconditioner) if preconditioner else ())]
        place = {id(terminal): i for i, terminal in enumerate(inputs)}
        self.jacobian_inputs = list(dict.fromkeys(place[id(terminal)] for terminal in used))
        #: Equal for equations that differ only in their sources, which can share a factorisation.
        self.jacobian_key: Hashable = (
            self if preconditioner else (signature(jacobian), options.key, conditions_key(bcs))
        )
        self._jacobian_slots = [Slot.like(inputs[i]) for i in self.jacobian_inputs]
        mapping = {
            inputs[i]: slot.placeholder
            for i, slot in zip(self.jacobian_inputs, self._jacobian_slots, strict=True)
        }
        self.jacobian_form = ufl.replace(jacobian, mapping)
        self.preconditioner_form = preconditioner and ufl.replace(preconditioner, mapping)
        self.jacobian_state = mapping.get(inputs[-1], self.template.slots[-1].placeholder)
        self._preconditioner = preconditioner

        self.bcs = list(bcs)
        self.boundaries = _boundary_entries(self.bcs, self.layout)
        self.fixed = np.concatenate([[], *(target for target, _ in self.boundaries)]).astype(int)

    @cached_property
    def homogeneous_bcs(self) -> list[Any]:
        return [bc.reconstruct(g=0) for bc in self.bcs]

    @cached_property
    def jacobian_assembler(self) -> Any:
        return get_assembler(
            self.jacobian_form,
            bcs=self.bcs,
            mat_type="aij",
            form_compiler_parameters=self.options.compiler,
            is_base_form_preprocessed=True,
        )

    @cached_property
    def probe(self) -> Array:
        """A vector with no structure, for testing symmetry."""
        values = np.random.default_rng(self.layout.comm.rank).uniform(-1, 1, self.layout.size)
        for part in self.layout.repeated:
            values[part] = 0.7
        return values

    def new_jacobian(self, workspace: Workspace) -> Jacobian:
        one_matrix = not self.layout.repeated and self.preconditioner_form is None
        if one_matrix and self.options.is_algebraic:
            return AssembledJacobian(self, workspace)
        return DelegatedJacobian(self, workspace)

    def load_jacobian(self, point: tuple[Array, ...]) -> None:
        for slot, values in zip(self._jacobian_slots, point, strict=True):
            slot.load(values)

    def free(self, values: Array | None) -> Array:
        """A copy of ``values`` that is zero at the Dirichlet nodes."""
        result = np.zeros(self.layout.size) if values is None else values.copy()
        result[self.fixed] = 0
        return result

    def solve_as_taped(self, guess: Array, load: Array | None) -> Array:
        """Run the user's own nonlinear solver from ``guess``, which holds the Dirichlet values."""
        state, boundary_values = (write(fd.Function(self.space), guess) for _ in range(2))
        mapping = dict(self.template.placeholders)
        mapping[list(mapping)[self.unknown]] = state
        residual = ufl.replace(
            self.template.expression, {self.template.slots[-1].placeholder: state}
        )
        if load is not None:
            residual += write(fd.Cofunction(self.space.dual()), load)
        jacobian, preconditioner = (
            form and ufl.replace(form, mapping)
            for form in (self._approximate_jacobian, self._preconditioner)
        )
        bcs = [bc.reconstruct(g=_component(boundary_values, bc)) for bc in self.bcs]
        options = self.options
        problem = fd.NonlinearVariationalProblem(
            residual,
            state,
            bcs,
            jacobian,
            preconditioner,
            form_compiler_parameters=options.compiler,
        )
        solver = fd.NonlinearVariationalSolver(
            problem,
            solver_parameters=options.parameters,
            appctx=dict(options.appctx),
            pre_apply_bcs=options.pre_apply_bcs,
            **options.nullspaces,
        )
        try:
            solver.solve()
        finally:
            solver.snes.destroy()
        return read(state)


def conditions_key(bcs: Sequence[Any]) -> Hashable:
    """Equal for conditions on the same nodes. A subclass may choose its nodes in any way."""
    return tuple(
        (bc._indices, bc.sub_domain) if type(bc) is fd.DirichletBC else id(bc) for bc in bcs
    )


def _component(function: Any, bc: Any) -> Any:
    for index in bc._indices:
        function = function.sub(index)
    return function


def _boundary_entries(bcs: Sequence[Any], layout: Layout) -> list[tuple[Any, Any]]:
    """For each condition, the entries of the state that it sets and those of its value it reads."""
    if not bcs:
        return []
    numbering = write(fd.Function(layout.space), np.arange(layout.size, dtype=float))
    taken = np.zeros(layout.size, dtype=bool)
    entries = []
    for bc in reversed(bcs):  # where two conditions meet, the later one holds
        positions = _component(numbering, bc).dat.data_ro.astype(int)
        nodes = np.unique(bc.nodes[bc.nodes < len(positions)])
        target = positions[nodes].ravel()
        source = np.arange(positions.size).reshape(positions.shape)[nodes].ravel()
        entries.append((target[~taken[target]], source[~taken[target]]))
        taken[target] = True
    return entries[::-1]
