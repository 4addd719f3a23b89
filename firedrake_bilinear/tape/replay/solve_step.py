"""A solve on the fast tape: the state, tangent, adjoint and second-order equations."""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Array, add
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.tape.history.options import number_in
from firedrake_bilinear.tape.solve.delegated_jacobian import DelegatedJacobian
from firedrake_bilinear.tape.solve.equation import Equation
from firedrake_bilinear.tape.solve.failures import NOT_NUMERICAL, numerical_failures
from firedrake_bilinear.tape.solve.state_newton import StateNewton
from firedrake_bilinear.tape.solve.workspace import Jacobian, Workspace, same_point

from .steps import LinearStep, Step, active_positions
from .variables import Variable

#: In one nonlinear solve, unless the user allows more Newton steps, or any number.
MAX_JACOBIANS, UNLIMITED = 50, 1000


class SolveStep(Step):
    """y from F(x, y) + load = 0, with y = g on the Dirichlet nodes.

    With A = ∂F/∂y on the free nodes, and ȳ and y̿ handed back by later steps:

        tangent        A ẏ  = −∂ₓF ẋ
        adjoint        Aᵀλ  = ȳ                   x̄ −= ∂ₓ⟨F, λ⟩
        second order   Aᵀμ  = y̿ − (∂ᵧ⟨F, λ⟩)˙     x̿ −= ∂ₓ⟨F, μ⟩ + (∂ₓ⟨F, λ⟩)˙

    The values g receive what the last two equations leave over at their nodes. In a nullspace,
    y keeps what ``guess`` had.
    """

    is_implicit = True

    def __init__(
        self,
        equation: Equation,
        workspace: Workspace,
        data: Sequence[Variable],
        boundary_values: Sequence[Variable],
        load: Variable | None,
        guess: Variable | None,
        output: Variable,
    ) -> None:
        anchor = guess if equation.linearisation.nullspace else None
        super().__init__([*data, *boundary_values, *filter(None, (load, anchor))], [output])
        self.equation, self._workspace = equation, workspace
        self._data, self._boundary_values = list(data), list(boundary_values)
        self.load, self.guess, self._anchor = load, guess, anchor
        self._active_data = active_positions(data)
        self._is_lifted = bool(active_positions(boundary_values))
        self.is_linear = equation.template.is_linear
        # Steps whose Jacobians depend on the same variables have the same Jacobian.
        self._kind = workspace.kind(equation.linearisation.key)
        self._key = tuple([*data, output][i] for i in equation.linearisation.reads)
        self._good_point: tuple[Array, ...] | None = None
        self.multiplier: Array | None = None  # λ
        #: The solution on the user's tape, to start from until a point is accepted.
        self.recorded: Array | None = None

    def forward(self) -> None:
        self.equation.template.load([*(v.value for v in self._data), None])
        jacobian = self._fetch_jacobian()
        try:
            solve = self._solve_linear if self.equation.is_linear else self._solve_nonlinear
            with numerical_failures():
                self.output.value = self._anchored(solve(jacobian), "value")
        except EvaluationError:
            jacobian.forget()
            raise
        except PETSc.Error as error:
            jacobian.forget()
            if error.ierr in NOT_NUMERICAL:
                raise
            # These options worked in the user's own run, so only the numbers can be at fault.
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise EvaluationError(
                f"a solver stopped with PETSc's error {error.ierr}: {cause}"
            ) from error

    def tangent(self) -> None:
        lift = self._with_boundary(None, "tangent") if self._is_lifted else None
        self._load_tangents(lift)
        forcing = add(self.equation.template.tangent(), self.load.tangent if self.load else None)
        rhs = -self.equation.free(forcing)
        tangent = add(self._jacobian().solve(rhs, self._workspace.accuracy.hessian), lift)
        self.output.tangent = self._anchored(tangent, "tangent")

    def adjoint(self) -> None:
        template, rhs = self.equation.template, self._released("adjoint")
        self.multiplier = self._jacobian().solve(
            self.equation.free(rhs),
            self._workspace.accuracy.adjoint,
            transpose=True,
            guess=self.multiplier,
        )
        self._load_values()
        template.weight.load(-self.multiplier)
        for i in self._active_data:
            self._data[i].add_adjoint(template.adjoint[i]())
        for variable, term in self._linear_terms(rhs, self.multiplier):
            variable.add_adjoint(term)

    def second(self) -> None:
        assert self.multiplier is not None
        template = self.equation.template
        self._load_tangents(self.output.tangent)
        template.weight.load(-self.multiplier)
        rhs = add(self._released("second"), template.second[self.equation.unknown]())
        multiplier = self._jacobian().solve(
            self.equation.free(rhs), self._workspace.accuracy.hessian, transpose=True
        )
        template.second_weight.load(-multiplier)
        for i in self._active_data:
            self._data[i].add_second(template.second[i]())
        for variable, term in self._linear_terms(rhs, multiplier):
            variable.add_second(term)

    def gauss_newton(self) -> None:
        multiplier, self.multiplier = self.multiplier, np.zeros(self.output.size)
        try:
            self.second()
        finally:
            self.multiplier = multiplier

    def release(self) -> None:
        self.multiplier = self._good_point = None

    def share_jacobian(self, transient: Container[Variable]) -> None:
        """Use one Jacobian with all solves of its kind, if it reads one of these variables."""
        if any(variable in transient for variable in self._key):
            self._key = ()

    def defect(self, y: Array) -> Array:
        """What ``y`` leaves of the equation at the free nodes."""
        self._load_values(y)
        return self._residual(y)

    def with_boundary_values(self, y: Array | None) -> Array:
        return self._with_boundary(y, "value")

    def start_as_taped(self) -> Array:
        guess = self.guess.value if self.guess and not self.equation.is_linear else None
        return self._with_boundary(guess, "value")

    def solve_as_taped(self) -> Array:
        """The answer of the user's own solver, with the user's tolerances."""
        start = self.start_as_taped()
        self._load_values(start)
        load = self.load.value if self.load else None
        return self.equation.solve_as_taped(start, load, self._workspace)

    def _anchored(self, y: Any, attribute: str) -> Any:
        if not self._anchor:
            return y
        gap = add(getattr(self._anchor, attribute), -y)
        return add(y, self.equation.linearisation.null_part(gap))

    def _released(self, attribute: str) -> Array | None:
        """The output's adjoint of either order, less the part that goes to the anchor."""
        weight = getattr(self.output, attribute)
        if not self._anchor or (part := self.equation.linearisation.null_part(weight)) is None:
            return weight
        if self._anchor.active:
            setattr(self._anchor, attribute, add(getattr(self._anchor, attribute), part))
        return weight - part

    def _solve_linear(self, jacobian: Jacobian) -> Array:
        lift = self._with_boundary(None, "value")
        jacobian.move_to(self._point(lift))
        rhs = -self._residual(lift)
        if not np.isfinite(self.equation.layout.norm(rhs)):
            raise EvaluationError("the data of a linear solve are not finite")
        guess = None if (warm := self._warm_start()) is None else self.equation.free(warm)
        self._workspace.work.newton_steps += 1
        return lift + jacobian.solve(rhs, self._workspace.accuracy.state, guess=guess)

    def _solve_nonlinear(self, jacobian: Jacobian) -> Array:
        assert self.guess
        options, workspace = self.equation.options, self._workspace

        def linearise(y: Array) -> None:
            workspace.work.newton_steps += 1
            jacobian.move_to(self._point(y))

        allowed = number_in({"snes_max_it": 0, **options.parameters}, "snes_max_it", UNLIMITED)
        newton = StateNewton(
            self._residual,
            linearise,
            jacobian.solve,
            self.equation.layout.norm,
            workspace.accuracy.state,
            max_jacobians=max(int(allowed), MAX_JACOBIANS),
        )
        warm = self._warm_start()
        start = self._with_boundary(self.guess.value if warm is None else warm, "value")
        if options.uses_newton:
            if workspace.accuracy.exact_newton:
                return newton.plain(start)
            try:
                fresh = not same_point(jacobian.point, self._good_point)
                if fresh:
                    linearise(start)
                with numerical_failures():
                    return newton.damped(start, fresh)
            except EvaluationError:
                jacobian.forget()
                if options.skips_newton_test:  # the user's solver would accept anything
                    raise
        # Whatever the stock tape can solve, this can too.
        return self.solve_as_taped()

    def _warm_start(self) -> Array | None:
        if self.output.accepted is None and not self._workspace.accuracy.exact_newton:
            return self.recorded
        return self.output.accepted

    def _residual(self, y: Array) -> Array:
        template = self.equation.template
        template.slots[-1].load(y)
        residual = add(template.value(), self.load.value if self.load else None)
        assert residual is not None
        residual[self.equation.fixed] = 0
        return residual

    def _point(self, y: Array) -> tuple[Array, ...]:
        values = [*(variable.value for variable in self._data), y]
        return tuple(values[i] for i in self.equation.linearisation.reads)

    def _fetch_jacobian(self) -> Jacobian:
        build = partial(self.equation.new_jacobian, self._workspace)
        return self._workspace.jacobian(self._kind, self._key, build)

    def _jacobian(self) -> Jacobian:
        """The Jacobian at the solution."""
        jacobian = self._fetch_jacobian()
        self._good_point = self._point(self.output.value)
        jacobian.move_to(self._good_point)
        return jacobian

    def _load_values(self, y: Array | None = None) -> None:
        state = self.output.value if y is None else y
        self.equation.template.load([*(variable.value for variable in self._data), state])

    def _load_tangents(self, state_tangent: Array | None) -> None:
        self._load_values()
        slots = self.equation.template.tangent_slots
        slots[self.equation.unknown].load(state_tangent)
        for i in self._active_data:
            slots[i].load(self._data[i].tangent)

    def _with_boundary(self, y: Array | None, attribute: str) -> Array:
        """``y`` with the value or the tangent of each Dirichlet condition at its nodes."""
        if y is not None and not self._boundary_values:
            return y
        result = self.equation.free(y)
        for variable, (target, source) in zip(
            self._boundary_values, self.equation.boundaries, strict=True
        ):
            if (values := getattr(variable, attribute)) is not None:
                result[target] = values[source]
        return result

    def _linear_terms(self, rhs: Array | None, multiplier: Array) -> list[tuple[Variable, Array]]:
        """What the load and the Dirichlet values receive from Aᵀ multiplier = rhs."""
        terms = [(self.load, -multiplier)] if self.load and self.load.active else []
        if not self._is_lifted:
            return terms
        template = self.equation.template
        template.weight.load(-multiplier)
        reaction = add(rhs, template.adjoint[self.equation.unknown]())
        assert reaction is not None
        for variable, (target, source) in zip(
            self._boundary_values, self.equation.boundaries, strict=True
        ):
            if variable.active:
                term = np.zeros_like(variable.value)
                term[source] = reaction[target]
                terms.append((variable, term))
        return terms


class InexactSolveStep(LinearStep):
    """One pass of a linear solver that is inexact on purpose, such as ``preonly`` with ILU."""

    def __init__(
        self,
        jacobian: DelegatedJacobian,
        rhs: Variable,
        reads: Sequence[Variable],
        output: Variable,
    ) -> None:
        super().__init__([rhs, *reads], output)
        self._jacobian = jacobian

    def _apply(self, x: Array, transpose: bool = False) -> Array:
        self._jacobian.move_to(tuple(variable.value for variable in self.inputs[1:]))
        return self._jacobian.solve_once(x, transpose)

    def _transpose(self, x: Array) -> Array:
        return self._apply(x, transpose=True)


def inputs_and_guess(step: Step) -> list[Variable]:
    return [*step.inputs, step.guess] if isinstance(step, SolveStep) and step.guess else step.inputs
