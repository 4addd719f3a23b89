"""Trilinos's ROL, with L-BFGS. Its binding projects onto bounds by one call for each entry."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from scripts.benchmark.programme import Programme

_NEVER_CONTENT = {
    "Gradient Tolerance": 1e-14,
    "Constraint Tolerance": 1e-14,
    "Step Tolerance": 0.0,
    "Iteration Limit": 10**6,
}
_SECANT = {"Secant": {"Type": "Limited-Memory BFGS", "Maximum Storage": 30, "Use as Hessian": True}}
_REGION = {"Subproblem Model": "Lin-More", "Subproblem Solver": "Lin-More", "Initial Radius": 1e6}
LINE_SEARCH = {"Step": {"Type": "Line Search"}, "General": _SECANT}
LIN_MORE = {
    "Step": {"Type": "Trust Region", "Trust Region": _REGION},
    "General": {**_SECANT, "Krylov": {"Relative Tolerance": 1e-1, "Absolute Tolerance": 1e6}},
}
AUGMENTED_LAGRANGIAN = {
    "Step": {
        "Type": "Augmented Lagrangian",
        "Augmented Lagrangian": {
            "Use Default Problem Scaling": False,
            "Use Default Initial Penalty Parameter": False,
            "Initial Penalty Parameter": 10.0,
        },
    },
    "General": _SECANT,
}


def solve(programme: Programme, parameters: dict[str, Any]) -> None:
    import ROL

    class Objective(ROL.Objective):
        def value(self, x: Any, tolerance: float) -> float:
            return programme.objective(x.entries)

        def gradient(self, result: Any, x: Any, tolerance: float) -> None:
            result.entries = programme.gradient(x.entries)

    class Constraint(ROL.Constraint):
        def value(self, result: Any, x: Any, tolerance: float) -> None:
            result.entries = programme.constraints(x.entries)

        def applyJacobian(self, result: Any, v: Any, x: Any, tolerance: float) -> None:
            result.entries = programme.jacobian(x.entries) @ v.entries

        def applyAdjointJacobian(self, result: Any, y: Any, x: Any, tolerance: float) -> None:
            result.entries = y.entries @ programme.jacobian(x.entries)

    class Vector(_Entries, ROL.Vector):
        pass

    # ROL keeps none of these alive.
    objective, x, zeros = Objective(), programme.start, 0 * programme.constraints(programme.start)
    x, lower, upper, y, zero = map(Vector, (x, programme.lower, programme.upper, zeros, zeros))
    parts = {"bnd": ROL.Bounds(lower, upper)} if np.isfinite(programme.lower).any() else {}
    if programme.has_equalities:
        parts.update(econ=Constraint(), emul=y)
    elif len(zeros):
        parts.update(icon=Constraint(), imul=y, ibnd=ROL.Bounds(zero, False))
    settings = ROL.ParameterList({**parameters, "Status Test": _NEVER_CONTENT}, "Parameters")
    with _silence():
        ROL.OptimizationSolver(ROL.OptimizationProblem(objective, x, **parts), settings).solve()


@contextmanager
def _silence() -> Iterator[None]:
    """ROL has no option to keep its iterations off the standard output."""
    output = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


class _Entries:
    """The arithmetic that ROL asks of a vector. No array is ever changed."""

    def __init__(self, entries: Array) -> None:
        super().__init__()
        self.entries = entries

    def clone(self) -> _Entries:
        return type(self)(np.zeros_like(self.entries))

    def dimension(self) -> int:
        return len(self.entries)

    def set(self, other: _Entries) -> None:
        self.entries = other.entries

    def plus(self, other: _Entries) -> None:
        self.entries = self.entries + other.entries

    def scale(self, factor: float) -> None:
        self.entries = factor * self.entries

    def axpy(self, factor: float, other: _Entries) -> None:
        self.entries = self.entries + factor * other.entries

    def dot(self, other: _Entries) -> float:
        return self.entries @ other.entries

    def reduce(self, function: Any, first: float) -> float:
        return reduce(lambda total, entry: function(entry, total), self.entries.tolist(), first)

    def applyUnary(self, function: Any) -> None:
        self.entries = np.fromiter(map(function, self.entries.tolist()), float)

    def applyBinary(self, function: Any, other: _Entries) -> None:
        pairs = self.entries.tolist(), other.entries.tolist()
        self.entries = np.fromiter(map(function, *pairs), float)
