"""A problem as the peers take it: functions of one well-scaled array, on either tape."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import ReducedFunctional
from pyadjoint.enlisting import Enlist

from firedrake_bilinear import FastReducedFunctional, OptimisationError
from firedrake_bilinear.arrays import Array

from .cases.taping import Taped
from .problems import Kind, Problem
from .referee import Referee


class Programme:
    """Minimise ``objective`` from ``start``, within ``lower`` and ``upper``.

    The ``constraints`` are to be zero if ``has_equalities``, and otherwise not positive. Their
    gradients have unit length at the start. No sweep is repeated, not even the taped one.
    """

    def __init__(self, problem: Problem, taped: Taped, is_fast: bool, referee: Referee) -> None:
        self._taped, self._is_fast, self._referee = taped, is_fast, referee
        self._fields = [control.tape_value().copy(deepcopy=True) for control in taped.rf.controls]
        self._origin, (self._step, self._unit) = (
            _entries(self._fields),
            problem.scaling(self._fields),
        )
        self.has_equalities = problem.kind is Kind.EQUALITIES
        self.start = self._point = np.zeros(self._step.shape[1])
        self.lower, self.upper = self._bound(taped.lower, -np.inf), self._bound(taped.upper, np.inf)

        quantities = [quantity for quantity, _, _ in taped.limits]
        self._limits = np.array([upper for _, _, upper in taped.limits])
        self._rf = FastReducedFunctional(taped.rf) if is_fast else taped.rf
        controls = taped.rf.controls.delist()
        self._limited = [ReducedFunctional(q, controls, tape=taped.rf.tape) for q in quantities]
        if is_fast and self.has_equalities:
            self._limited = list(map(FastReducedFunctional, self._limited))
        self._value, self._values = float(taped.rf.functional), np.array(quantities, dtype=float)
        self._first_values, self._first_rows = self._values, self._rows
        self._lengths = np.linalg.norm(self._first_rows, axis=1)

    def objective(self, x: Array) -> float:
        self._move_to(x)
        return self._value / self._unit

    def gradient(self, x: Array) -> Array:
        self._move_to(x)
        return self._gradient.copy()

    def hessian(self, x: Array, v: Array) -> Array:
        self.gradient(x)  # the stock tape needs the adjoint
        self._referee.before_a_sweep()
        return self._pulled_back(self._rf.hessian(self._functions(self._step @ v))) / self._unit

    def constraints(self, x: Array) -> Array:
        if self.has_equalities:
            self._move_to(x)
        values = self._values if self.has_equalities else self._linear_values(x)
        return (values - self._limits) / self._lengths

    def jacobian(self, x: Array) -> Array:
        if self.has_equalities:
            self._move_to(x)
        return (self._rows if self.has_equalities else self._first_rows) / self._lengths[:, None]

    @cached_property
    def _gradient(self) -> Array:
        if not math.isfinite(self._value):
            return np.zeros_like(self.start)
        derivative = self._rf.derivative()
        if self._is_fast:
            self._rf.accept()
        return self._pulled_back(derivative) / self._unit

    @cached_property
    def _rows(self) -> Array:
        rows = [self._pulled_back(rf.derivative()) for rf in self._limited]
        return np.reshape(rows, (len(rows), len(self.start)))

    def _move_to(self, x: Array) -> None:
        if np.array_equal(x, self._point):
            return
        self._referee.before_a_sweep()
        self._point, u = x.copy(), self._functions(self._origin + self._step @ x)
        for name in ("_gradient", "_rows"):
            vars(self).pop(name, None)
        try:
            self._value, self._values = float(self._rf(u)), self._limited_values(x, u)
        except (fd.ConvergenceError, OptimisationError):
            self._value = math.nan
        if math.isnan(self._value):
            self._value = math.inf  # and the peer takes a shorter step
        gaps = self._values - self._limits
        self._referee.note(self._value, (abs(gaps) if self.has_equalities else gaps).max(initial=0))

    def _limited_values(self, x: Array, u: Any) -> Array:
        if not self.has_equalities:
            return self._linear_values(x)
        if self._is_fast:
            return np.array([float(rf(u)) for rf in self._limited])
        # J's replay has computed them.
        return np.array([rf.functional.block_variable.saved_output for rf in self._limited])

    def _linear_values(self, x: Array) -> Array:
        return self._first_values + self._first_rows @ x

    def _bound(self, value: float | None, none: float) -> Array:
        if value is None:
            return np.full_like(self.start, none)
        return (value - self._origin) / self._step.diagonal()

    def _functions(self, entries: Array) -> Any:
        fields = [fd.Function(field.function_space()) for field in self._fields]
        for field, part in zip(fields, np.split(entries, len(fields)), strict=True):
            field.dat.data.flat = part
        return self._taped.rf.controls.delist(fields)

    def _pulled_back(self, derivative: Any) -> Array:
        return self._step.T @ _entries(derivative)


def _entries(fields: Any) -> Array:
    return np.concatenate([field.dat.data_ro.ravel() for field in Enlist(fields)])
