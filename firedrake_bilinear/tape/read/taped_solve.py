"""Reading a solve block: the equation that its result satisfies, and when two are the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd
import ufl

from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.forms.quadrature import is_inexact, pinned
from firedrake_bilinear.tape.forms.terminals import expanded, signature, terminals, vanishes
from firedrake_bilinear.tape.history.operands import is_a, is_solver_object
from firedrake_bilinear.tape.history.options import is_linear_solver
from firedrake_bilinear.tape.solve.equation import Equation
from firedrake_bilinear.tape.solve.linearisation import conditions_key

from .taped_options import preconditioning_form, solver_options

_UNDERSTOOD = {
    *("J", "Jp", "bcs", "solver_parameters", "form_compiler_parameters", "options_prefix"),
    *("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "pre_apply_bcs", "restrict"),
}
_CALLBACKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")


class TapedSolve:
    """``data`` are its forms' terminals and the ``positions``; ``loads`` its weighted Cofunctions.

    The result y solves ``residual`` + Σ loads = 0. If that reads ``block.func`` as data, it
    means the value that the solver started from.
    """

    def __init__(self, block: Any, positions: Sequence[Any]) -> None:
        _check(block)
        self._block = block
        self.options = solver_options(block)
        self.loads: list[tuple[Any, Any]] = []
        self._is_written_linear = len(block.lhs.arguments()) == 2  # as a == L
        self._lhs = self._take_loads(block.lhs, 1.0)
        self._rhs = self._take_loads(block.rhs, -1.0) if self._is_written_linear else None
        if self._lhs is None:
            raise Unrecognised("a solve with an assembled operator")
        given = getattr(block, "problem_J", None) or block.forward_kwargs.get("J")
        self.jacobian = self._lhs if self._is_written_linear else given
        needs_form = self.options.takes_one_step or not self.options.is_plain_factorisation
        is_given = needs_form or not is_solver_object(block)
        self.preconditioner: Any
        self.preconditioner, is_known = preconditioning_form(block) if is_given else (None, True)
        self.options = replace(self.options, may_lack_preconditioner=not is_known)
        self._forms = (self._lhs, self._rhs, self.jacobian, self.preconditioner)
        for form in self._forms:
            if form is not None and (not isinstance(form, ufl.Form) or form.base_form_operators()):
                raise Unrecognised("a solve with operators in its forms")

        self._terminals = [terminals(form) if form else [] for form in self._forms]
        every = {id(t): t for group in self._terminals for t in group}
        #: Whether the result is one Newton step from the start, which need not solve F = 0.
        self.is_one_step = self._is_one_step()
        if self.is_one_step:
            every[id(block.func)] = block.func
        elif not self._is_written_linear:
            every.pop(id(block.func), None)
        self.data = [*every.values(), *positions]

    def key(self, bcs: Sequence[Any]) -> tuple[Any, ...]:
        place = {id(terminal): i for i, terminal in enumerate(self.data)}
        return (
            type(self._block),
            tuple(form and signature(form) for form in self._forms),
            tuple(tuple(place.get(id(t)) for t in group) for group in self._terminals),
            self.is_one_step,
            conditions_key(bcs),
            self.options.key,
        )

    def equation(self, active: Sequence[int], bcs: Sequence[Any], lifted: bool) -> Equation:
        func, compiler = self._block.func, self.options.compiler
        unknown, jacobian = fd.Function(func.function_space()), None
        if self.is_one_step:
            matrix = self.matrix_form()
            residual = _applied(matrix, unknown - func) + pinned(self.start_residual(), compiler)
        elif not self._is_written_linear:
            unknown, residual, jacobian = func, self._lhs, self.jacobian
        elif is_a(self._block, "ProjectBlock"):  # which assembles its two sides apart
            residual = _applied(self.matrix_form(), unknown)
            residual = residual if self._rhs is None else residual - pinned(self._rhs, compiler)
        else:
            residual = self._linear_residual(unknown)
        inputs = [*self.data, unknown]
        return Equation(
            residual, inputs, active, bcs, lifted, self.options, jacobian, self.preconditioner
        )

    def start_residual(self) -> Any:
        """F at the start, without the loads."""
        return self._linear_residual(self._block.func) if self._is_written_linear else self._lhs

    def matrix_form(self) -> Any:
        form = self.jacobian or fd.derivative(self._lhs, self._block.func)
        return pinned(expanded(form), self.options.compiler)

    def _linear_residual(self, y: Any) -> Any:
        return _applied(self._lhs, y) if self._rhs is None else _applied(self._lhs, y) - self._rhs

    def _is_one_step(self) -> bool:
        block, compiler = self._block, self.options.compiler
        if not self.options.takes_one_step or is_a(block, "ProjectBlock"):
            return False
        if not is_linear_solver(block):
            return True
        reads_start = block.func in self.jacobian.coefficients()
        if not self._is_written_linear:
            # F is a(y) − L, so more terms in y than a has mean that L holds y.
            terms = sum(block.func in ufl.Form([i]).coefficients() for i in self._lhs.integrals())
            reads_start |= terms > len(self.jacobian.integrals())
        if reads_start or not is_inexact(self.jacobian, compiler):
            return bool(reads_start)
        # The matrix and the residual estimate their quadrature apart, and may disagree.
        forms = (self.jacobian, self.start_residual())
        first, second = (
            {i.metadata().get("quadrature_degree") for i in pinned(f, compiler).integrals()}
            for f in forms
        )
        return bool(first != second)

    def _take_loads(self, form: Any, sign: Any) -> Any:
        """Move the Cofunctions of one side to ``loads``, and return the rest."""
        if isinstance(form, fd.Cofunction):
            self.loads.append((form, sign))
            return None
        if not isinstance(form, ufl.FormSum):
            return None if isinstance(form, Real) or vanishes(form) else form
        rest = None
        for part, weight in zip(form.components(), form.weights(), strict=True):
            if (term := self._take_loads(part, sign * weight)) is not None:
                term = term if weight == 1 else weight * term
                rest = term if rest is None else rest + term
        return rest


def _applied(form: Any, y: Any) -> Any:
    return ufl.replace(form, {form.arguments()[1]: y})


def _check(block: Any) -> None:
    if not isinstance(block.lhs, ufl.BaseForm):
        raise Unrecognised("a solve written in Slate")
    if not all(isinstance(bc, fd.DirichletBC) for bc in block.bcs):
        raise Unrecognised("a solve with an EquationBC")
    given = {name for name, value in block.forward_kwargs.items() if value is not None}
    if block.forward_args or given - _UNDERSTOOD or any(getattr(block, n) for n in _CALLBACKS):
        raise Unrecognised("a solve with callbacks")
