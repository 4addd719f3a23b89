"""A solve on the fast tape: the state, tangent, adjoint and second-order equations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from firedrake_bilinear.arrays import Array, add
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.tape.solve.equation import Equation
from firedrake_bilinear.tape.solve.failures import numerical_failures
from firedrake_bilinear.tape.solve.state_newton import StateNewton
from firedrake_bilinear.tape.solve.workspace import Jacobian, Workspace, same_point

from .steps import Step, active_positions
from .variables import Variable


class SolveStep(Step):
    """y from F(x, y) + load = 0, with y = g on the Dirichlet nodes.

    With A = ∂F/∂y on the free nodes, and ȳ and y̿ handed back by later steps:

        tangent        A ẏ  = −∂ₓF ẋ
        adjoint        Aᵀλ  = ȳ                   x̄ −= ∂ₓ⟨F, λ⟩
        second order   Aᵀμ  = y̿ − (∂ᵧ⟨F, λ⟩)˙     x̿ −= ∂ₓ⟨F, μ⟩ + (∂ₓ⟨F, λ⟩)˙

    The values g receive what the last two equations leave over at their nodes.
    """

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
        super().__init__([*data, *boundary_values, *([load] if load else [])], [output])
        self.equation, self._workspace = equation, workspace
        self._data, self._boundary_values = list(data), list(boundary_values)
        self._load, self._guess = load, guess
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
                self.output.value = solve(jacobian)
        except EvaluationError:
            jacobian.forget()
            raise

    def tangent(self) -> None:
        lift = self._with_boundary(None, "tangent") if self._is_lifted else None
        self._load_tangents(lift)
        forcing = add(self.equation.template.tangent(), self._load.tangent if self._load else None)
        rhs = -self.equation.free(forcing)
        self.output.tangent = add(
            self._jacobian().solve(rhs, self._workspace.accuracy.hessian), lift
        )

    def adjoint(self) -> None:
        template, rhs = self.equation.template, self.output.adjoint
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
        rhs = add(self.output.second, template.second[self.equation.unknown]())
        multiplier = self._jacobian().solve(
            self.equation.free(rhs), self._workspace.accuracy.hessian, transpose=True
        )
        template.second_weight.load(-multiplier)
        for i in self._active_data:
            self._data[i].add_second(template.second[i]())
        for variable, term in self._linear_terms(rhs, multiplier):
            variable.add_second(term)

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
        assert self._guess
        options, workspace = self.equation.options, self._workspace

        def linearise(y: Array) -> None:
            workspace.work.newton_steps += 1
            jacobian.move_to(self._point(y))

        newton = StateNewton(
            self._residual,
            linearise,
            jacobian.solve,
            self.equation.layout.norm,
            workspace.accuracy.state,
            max_jacobians=int(options.parameters.get("snes_max_it", 50)),
        )
        taped_guess = self._with_boundary(self._guess.value, "value")
        warm = self._warm_start()
        start = taped_guess if warm is None else self._with_boundary(warm, "value")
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
                self._load_values(taped_guess)
        # Whatever the stock tape can solve, this can too.
        return self.equation.solve_as_taped(taped_guess, self._load.value if self._load else None)

    def _warm_start(self) -> Array | None:
        if self.output.accepted is None and not self._workspace.accuracy.exact_newton:
            return self.recorded
        return self.output.accepted

    def _residual(self, y: Array) -> Array:
        template = self.equation.template
        template.slots[-1].load(y)
        residual = add(template.value(), self._load.value if self._load else None)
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
        terms = [(self._load, -multiplier)] if self._load and self._load.active else []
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
