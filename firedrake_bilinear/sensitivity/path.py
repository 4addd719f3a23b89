"""The optimum z(p) of a solver's problem, as its parameters p change.

K z′ = −L_zp gives its tangent, and so a number q has the derivative q_p − L_pz K⁻¹ q_z.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import ufl
from pyadjoint import Control, stop_annotating
from ufl.algorithms import extract_coefficients

from firedrake_bilinear.arrays import FIELDS, Array
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import InputError, NotConvergedError, OptimisationError, warn
from firedrake_bilinear.optimum.joint import Joint, check_quantity
from firedrake_bilinear.optimum.kkt import Optimum, primal_dual
from firedrake_bilinear.solver.constraints.collection import flattened
from firedrake_bilinear.solver.interface import SemismoothNewtonSolver
from firedrake_bilinear.solver.running.run import Run
from firedrake_bilinear.tape import Work, declaring, parameter_values, tape_of


class Path:
    """``space`` lays the parameters out as a vector. ``work`` counts all that is done for it."""

    #: The share of J, and of the values behind it, by which two readings of the tape may differ.
    disagreement = 1e-6, 1e-10

    def __init__(
        self, solver: Any, parameters: Sequence[Any], quantity: Any, name: str = "quantity"
    ) -> None:
        if not isinstance(solver, SemismoothNewtonSolver):
            raise InputError(
                f"Expected a SemismoothNewtonSolver, not a {type(solver).__name__}. Write "
                "SemismoothNewtonSolver(MinimizationProblem(rf))."
            )
        self.solver, self.rf, self.work = solver, solver.taped.rf, Work()
        self._parameters, self._quantity, team = list(parameters), quantity, solver.taped.team
        self._joint: Joint | None = None
        self._solved: tuple[Run | None, Array] = None, np.zeros(0)
        with team.apart():
            _check_parameters(solver.problem, self.rf, self._parameters)
            if quantity is not None:
                check_quantity(self.rf, quantity, name)
        with stop_annotating(), declaring(self.rf, self._parameters):
            items = [parameter.control for parameter in parameters]
            self.space = ControlSpace(items, [None] * len(items), team=team)
            team.require_alike("their parameters", self.parameters)
            solver.read_parameters()
            self._refuse_unused()

    @property
    def parameters(self) -> Array:
        """As the tape has them now."""
        return self.space.read(parameter_values(self.rf, self._parameters))

    @property
    def run(self) -> Run:
        assert self.solver.run
        return self.solver.run

    @property
    def z(self) -> Array:
        return primal_dual(self.run.latest.point)

    @contextmanager
    def joint(self) -> Iterator[Joint]:
        """At the optimum for today's parameters. It solves first, if the result is not that."""
        run, p = self._solved
        has_changed = run and run is self.solver.run and self.space.any(p != self.parameters)
        if not has_changed and self.solver.has_current_result():
            with self._using_joint() as joint:
                if self.run.has_values(*joint.evaluate(self.z, self.parameters)):
                    self._solved = self.run, self.parameters
                    yield joint
                    return
        self.solve()
        with self._using_joint() as joint:
            self._require_agreement(joint)
            yield joint

    def move(self, p: Array, origin: Array | None, change: Array | None) -> None:
        """Solve for new parameters, as :meth:`solve` does."""
        self.set_parameters(p)
        self.solve(origin, change)
        with self._using_joint() as joint:
            self._require_agreement(joint)

    @contextmanager
    def optimum(self) -> Iterator[Optimum]:
        with self.solver.at_result(self.work) as optimum:
            yield optimum

    def solve(self, origin: Array | None = None, change: Array | None = None) -> None:
        """From ``origin`` or else the latest result, moved by ``change`` if that is better."""
        try:
            self.solver.solve_from(origin, change)
        finally:
            if self.solver.result:
                self.work.include(self.solver.result.work)
        if not self.run.result.converged:  # a budget or a callback has ended it
            raise NotConvergedError(self.run.result)
        self._solved = self.run, self.parameters

    def set_parameters(self, p: Array) -> None:
        with stop_annotating():
            for parameter, value in zip(self._parameters, self.space.functions(p), strict=True):
                parameter.update(value)

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """Then the tape goes back to its parameters and its control, and so does a result."""
        p, taped = self.parameters, self.solver.taped
        u, z = taped.start_and_box()[0], self.z if self.solver.has_current_result() else None
        try:
            yield
        except Exception:
            self.set_parameters(p)
            with stop_annotating():
                self.solver.start_from(taped.space.functions(u))
            if z is not None:
                with suppress(OptimisationError):
                    self.solve(z)
            raise

    def tangent(self, joint: Joint, dp: Array) -> tuple[Array, Array]:
        """L″ (0, dp): the right-hand side of the tangent's equation, and L_pp dp."""
        return joint.hessian(
            np.zeros_like(self.z), dp, self.run.method.problem.held(self.run.latest.point)
        )

    def response(self, load: Array, rtol: float) -> Array:
        """−K⁻¹ ``load``."""
        with self.optimum() as optimum:
            return -optimum.solve(load, rtol)

    def dot(self, gradient: Array, dz: Array) -> float:
        """For a gradient with no part in the multipliers."""
        space = self.solver.taped.space
        return space.dot(gradient[: space.size], dz[: space.size])

    def _require_agreement(self, joint: Joint) -> None:
        """The solver reads the parameters as data, and ``joint`` as controls."""
        values, (of_cost, of_terms) = joint.evaluate(self.z, self.parameters), self.disagreement
        if self.run.has_values(*values, slack=of_cost * abs(values[0])):
            return
        if not self.run.has_values(*values, slack=of_terms * joint.terms()):
            raise InputError(
                "The solve has not followed the parameters: the tape gives other values at its "
                "result. Let the model assign() each parameter to a Function that it then reads, "
                "or tape the model again for the new values."
            )

    @contextmanager
    def _using_joint(self) -> Iterator[Joint]:
        joint = self._current_joint()
        try:
            with joint.in_use():
                yield joint
        finally:
            self.work.include(joint.work)

    def _current_joint(self) -> Joint:
        taped = self.solver.taped
        if tape_of(taped.rf) is not tape_of(self.rf):
            raise InputError(
                "The model took another branch and was taped again, so the parameters are no "
                "longer on its tape. Tape it at the result yourself, and make a new solver."
            )
        if not self._joint or self._joint.observations != taped.constraints.observations:
            objective = taped.objective(taped.start_and_box()[1])
            self._joint = taped.joint(objective, self._parameters, self._quantity)
            for doubt in self._joint.functional.findings.all_doubts:
                if doubt not in taped.findings.all_doubts:
                    warn(doubt)
        return self._joint

    def _refuse_unused(self) -> None:
        functional, first = self._current_joint().functional, len(self.rf.controls)
        if unused := [i - first for i in functional.unused_controls if i >= first]:
            raise InputError(
                f"Nothing depends on parameter {', '.join(map(str, unused))}. Make its Control "
                "before the model overwrites it, and let the model read it with annotation on: "
                "as a Function or an AdjFloat, and not through float()."
            )


def _check_parameters(problem: Any, rf: Any, parameters: Sequence[Any]) -> None:
    if tape_of(rf) is None:
        raise InputError("Parameters need a tape, and this functional has none.")
    if not parameters or not all(isinstance(parameter, Control) for parameter in parameters):
        raise InputError("Give each parameter as Control(p).")
    forms = [getattr(constraint, "form", None) for constraint in flattened(problem.constraints)]
    untaped = {id(item) for item in _terminals([problem.bounds, forms])}
    for i, item in enumerate(parameter.control for parameter in parameters):
        if not isinstance(item, (*FIELDS, float)):
            raise InputError(
                f"Parameter {i} is a {type(item).__name__}, which pyadjoint does not "
                'differentiate. Use an AdjFloat or Function(FunctionSpace(mesh, "R", 0)).'
            )
        if id(item) in untaped:
            raise InputError(
                f"Parameter {i} is in a bound or in one of pyadjoint's constraints, and those "
                "are not on the tape. Write that limit as a Constraint."
            )


def _terminals(part: Any) -> Iterator[Any]:
    if isinstance(part, list | tuple):
        yield from (item for entry in part for item in _terminals(entry))
    elif isinstance(part, ufl.core.expr.Expr | ufl.Form):
        yield from extract_coefficients(part)
    else:
        yield part
