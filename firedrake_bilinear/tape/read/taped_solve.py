"""Reading a solve block: its residual, its data, and when two solves are the same equation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock

from firedrake_bilinear.errors import InputError, Unrecognised
from firedrake_bilinear.tape.forms.terminals import signature, terminals, vanishes
from firedrake_bilinear.tape.solve.equation import Equation
from firedrake_bilinear.tape.solve.linearisation import conditions_key
from firedrake_bilinear.tape.solve.solver_options import SolverOptions

_UNDERSTOOD = {
    *("J", "Jp", "bcs", "solver_parameters", "form_compiler_parameters", "options_prefix"),
    *("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "pre_apply_bcs", "restrict"),
}
_CALLBACKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")


class TapedSolve:
    """``data`` are the terminals of its forms; ``loads`` its Cofunctions, each with a weight."""

    def __init__(self, block: Any) -> None:
        _check(block)
        self._block = block
        self.is_linear_form = len(block.lhs.arguments()) == 2  # written as a == L
        self.loads: list[tuple[Any, float]] = []
        self._lhs = self._take_loads(block.lhs, 1.0)
        self._rhs = self._take_loads(block.rhs, -1.0) if self.is_linear_form else None
        if self._lhs is None or (self.is_linear_form and not isinstance(block.lhs, ufl.Form)):
            raise Unrecognised("a solve with an assembled operator")
        jacobian = getattr(block, "problem_J", None) or block.forward_kwargs.get("J")
        self._jacobian = None if self.is_linear_form else jacobian
        self._preconditioner = block.forward_kwargs.get("Jp")
        self._forms = (self._lhs, self._rhs, self._jacobian, self._preconditioner)
        for form in self._forms:
            if form is not None and (not isinstance(form, ufl.Form) or form.base_form_operators()):
                raise Unrecognised("a solve with operators in its forms")
        self._terminals = [terminals(form) if form else [] for form in self._forms]
        every = {id(t): t for group in self._terminals for t in group}
        if not self.is_linear_form:
            every.pop(id(block.func), None)
        self.data = list(every.values())
        self._options = SolverOptions.of(block)

    def key(self, bcs: Sequence[Any]) -> Hashable:
        place = {id(terminal): i for i, terminal in enumerate(self.data)}
        return (
            tuple(form and signature(form) for form in self._forms),
            tuple(tuple(place.get(id(t)) for t in group) for group in self._terminals),
            conditions_key(bcs),
            self._options.key,
        )

    def equation(self, active: Sequence[int], bcs: Sequence[Any], lifted: bool) -> Equation:
        unknown, residual = self._block.func, self._lhs
        if self.is_linear_form:
            unknown = fd.Function(self._block.function_space)
            residual = ufl.replace(residual, {residual.arguments()[1]: unknown})
            residual = residual if self._rhs is None else residual - self._rhs
        inputs = [*self.data, unknown]
        equation = Equation(
            residual,
            inputs,
            active,
            bcs,
            lifted,
            self._options,
            self._jacobian,
            self._preconditioner,
        )
        if not self.is_linear_form and self._is_one_step_only(equation):
            raise InputError(
                f"A linear solver for {unknown.name()} also reads {unknown.name()} as data, or has "
                'snes_type "ksponly" on a nonlinear equation. pyadjoint differentiates another '
                "equation than the one it solves. Keep the old value in a Function of its own."
            )
        return equation

    def _is_one_step_only(self, equation: Equation) -> bool:
        """Whether the taped solver took a single Newton step that does not solve F = 0."""
        block = self._block
        if self._options.parameters.get("snes_type") == "ksponly" and not equation.is_linear:
            return True
        if not isinstance(block, stock.NonlinearVariationalSolveBlock):
            return False
        if not block._ad_solvers["forward_nlvs"]._problem.is_linear:
            return False
        # F is a(y) − L, so more terms in y than a has mean that L holds y.
        in_residual = sum(block.func in ufl.Form([i]).coefficients() for i in self._lhs.integrals())
        return not equation.is_linear or in_residual > len(block.problem_J.integrals())

    def _take_loads(self, form: Any, sign: float) -> Any:
        """Move the Cofunctions of one side to ``loads``, and return the rest."""
        if isinstance(form, fd.Cofunction):
            self.loads.append((form, sign))
            return None
        if not isinstance(form, ufl.FormSum):
            return None if isinstance(form, Real) or vanishes(form) else form
        rest = None
        for part, weight in zip(form.components(), form.weights(), strict=True):
            if not isinstance(weight, Real | ufl.classes.RealValue):
                raise Unrecognised("a Cofunction with a symbolic weight")
            if isinstance(part, fd.Cofunction):
                self.loads.append((part, sign * float(weight)))
            else:
                rest = weight * part if rest is None else rest + weight * part
        return rest


def _check(block: Any) -> None:
    if not isinstance(block.lhs, ufl.BaseForm):
        raise Unrecognised("a solve written in Slate")
    if not all(isinstance(bc, fd.DirichletBC) for bc in block.bcs):
        raise Unrecognised("a solve with an EquationBC")
    given = {name for name, value in block.forward_kwargs.items() if value is not None}
    if block.forward_args or given - _UNDERSTOOD or any(getattr(block, n) for n in _CALLBACKS):
        raise Unrecognised("a solve with callbacks")
