"""One equation F(x, y) = 0 on placeholders, shared by every solve that has its form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_bilinear.arrays import Array, Layout, write
from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.forms.pull_back import on_moved_mesh
from firedrake_bilinear.tape.forms.templates import FormTemplate

from .assembled_jacobian import AssembledJacobian
from .delegated_jacobian import DelegatedJacobian, Shortcut
from .firedrake_solvers import LinearSolvers, NonlinearSolver
from .linearisation import Linearisation
from .solver_options import SolverOptions, is_direct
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
        self._approximate_jacobian, preconditioner = (
            on_moved_mesh(form, inputs, options.compiler)
            for form in (approximate_jacobian, preconditioner)
        )
        slots = self.template.slots
        self.linearisation = Linearisation(
            self.template.expression,
            preconditioner and ufl.replace(preconditioner, self.template.placeholders),
            [slot.placeholder for slot in slots],
            bcs,
            options,
        )
        self.is_linear = self.linearisation.is_linear
        self._preconditioner = preconditioner

        self.bcs = list(bcs)
        self.boundaries = boundary_entries(self.bcs, self.layout)
        self.fixed = np.concatenate([[], *(target for target, _ in self.boundaries)]).astype(int)

    def new_jacobian(self, workspace: Workspace) -> Jacobian:
        one_matrix = not self.layout.repeated and self._preconditioner is None
        if one_matrix and self.options.is_algebraic:
            return AssembledJacobian(self.linearisation, workspace)
        if is_direct({"pc_type": "lu", **self.options.parameters}):
            # Keeping the factorisation repays a solver of its own at the first Hessian action.
            return DelegatedJacobian(self.linearisation, workspace)
        shared = workspace.solver(self, lambda: LinearSolvers(self.linearisation))
        delegated = DelegatedJacobian(self.linearisation, workspace, shared)
        if one_matrix and self.options.yields_to_factorisation(self.space):
            return Shortcut(
                AssembledJacobian(self.linearisation, workspace, stands_in=True), delegated
            )
        return delegated

    def free(self, values: Array | None) -> Array:
        """A copy of ``values`` that is zero at the Dirichlet nodes."""
        result = np.zeros(self.layout.size) if values is None else values.copy()
        result[self.fixed] = 0
        return result

    def solve_as_taped(self, guess: Array, load: Array | None, workspace: Workspace) -> Array:
        """Run the user's own nonlinear solver from ``guess``, which holds the Dirichlet values."""
        key, build = (self, load is None), self._nonlinear_solver
        solver = workspace.solver(key, lambda: NonlinearSolver(self.space, build))
        if not self.options.uses_newton:  # what it remembers of another solve can stop it early
            solver.destroy()
        return solver.solve(guess, load, workspace.work)

    def _nonlinear_solver(self, state: Any, boundary_values: Any, load: Any) -> Any:
        mapping = dict(self.template.placeholders)
        mapping[list(mapping)[self.unknown]] = state
        residual = ufl.replace(
            self.template.expression, {self.template.slots[-1].placeholder: state}
        )
        if load is not None:
            residual += load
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
        return fd.NonlinearVariationalSolver(
            problem,
            solver_parameters=options.parameters,
            appctx=dict(options.appctx),
            pre_apply_bcs=options.pre_apply_bcs,
            **options.nullspaces,
        )


def _component(function: Any, bc: Any) -> Any:
    for index in bc._indices:
        function = function.sub(index)
    return function


def boundary_entries(bcs: Sequence[Any], layout: Layout) -> list[tuple[Any, Any]]:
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
