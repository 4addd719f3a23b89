"""pyadjoint's own constraints, which compute their values and their Jacobian without a tape."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.constraints import EqualityConstraint, InequalityConstraint

from firedrake_bilinear.arrays import FIELDS, Array, is_real, owned_entries, read
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.ranks import is_stranded, together

from .box import Box
from .space import ControlSpace

#: The step of the differences, relative to the control, and the relative error that they may show.
DIFFERENCE, AGREEMENT = 1e-5, 1e-4


#: How a constraint fails when it is handed the control in a way that it was not written for.
_UNUSABLE = (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class ExternalConstraint:
    """c(u) = 0 or c(u) ≥ 0, on vectors. Its rows are the derivatives of its entries.

    pyadjoint hands the control to a constraint as one NumPy array under SciPy and IPOPT, and as
    a list of Functions under ROL. The way is used in which its Jacobian is its derivative.
    """

    def __init__(
        self,
        constraint: Any,
        space: ControlSpace,
        u: Array,
        box: Box,
        is_moved: Callable[[Any], bool],
    ) -> None:
        self._constraint, self._space, self.name = constraint, space, type(constraint).__name__
        if not isinstance(constraint, EqualityConstraint | InequalityConstraint):
            raise InputError(
                f"A constraint is a {self.name}. Use Constraint(quantity, lower, upper), or a "
                "subclass of pyadjoint's EqualityConstraint or InequalityConstraint."
            )
        self.lower, self.upper = (
            0.0,
            0.0 if isinstance(constraint, EqualityConstraint) else math.inf,
        )
        self._only = self._control_of_form(is_moved) if hasattr(constraint, "dform") else None
        ways: list[Callable[[ControlSpace, Array], Any]] = [_as_array, _as_list, _as_given]
        failures = []
        for way in ways if self._only is None else [partial(_as_one, self._only)]:
            self._argument = way
            try:
                self.is_linear = self._verify(u, box)
                self.size = len(self.values(u))
                return
            except _UNUSABLE as error:
                if is_stranded(error):
                    raise
                failures.append(error)
        cause = next((e for e in failures if isinstance(e, InputError)), failures[0])
        raise InputError(f"The constraint {self.name} cannot be used: {cause}.") from cause

    def values(self, u: Array) -> Array:
        return _numbers(self._call(self._constraint.function, u))

    def rows(self, u: Array) -> Array:
        try:
            jacobian = self._call(self._constraint.jacobian, u)
        except NotImplementedError:
            jacobian = [self._adjoint_action(u, unit) for unit in np.eye(len(self.values(u)))]
        is_one_row = not isinstance(jacobian, list | tuple | np.ndarray) or isinstance(
            jacobian[0], Real
        )
        count = len(self.values(u)) if not is_one_row and len(jacobian) > 1 else 1
        rows = [jacobian] if is_one_row or len(jacobian) != count else jacobian
        return np.array([self._row(row) for row in rows])

    def _call(self, method: Callable[..., Any], u: Array, *others: Any) -> Any:
        argument = self._argument(self._space, u)
        with together(self._space.comm):
            return method(argument, *others)

    def _verify(self, u: Array, box: Box) -> bool:
        """Compare the Jacobian with differences near ``u``, and return whether it is constant.

        The constraint may have no value beyond the bounds.
        """
        space, width = self._space, box.upper - box.lower
        size = np.minimum(space.magnitude(u, np.zeros_like(u)), width)
        inwards = np.where(box.upper - u >= np.minimum(u - box.lower, size), size, -size)
        near = u + 0.01 * inwards * (2 + space.noise(0)) / 3
        v, rows = size * (1 + space.noise(1)) / 2, self.rows(near)
        slopes = (self.values(near + DIFFERENCE * v) - self.values(near - DIFFERENCE * v)) / (
            2 * DIFFERENCE
        )
        claimed, scale = space.comm.allreduce(np.array([rows @ v, np.abs(rows) @ v]))
        if not np.all(
            np.abs(slopes - claimed) <= AGREEMENT * scale + 1e-9 * np.abs(self.values(near))
        ):
            raise InputError("its jacobian is not the derivative of its function")
        if not np.all(space.comm.allreduce(np.abs(rows).sum(axis=1))):
            raise InputError("it does not depend on the control")
        elsewhere = self.rows(u + 0.03 * inwards * (1 + space.noise(1)) / 2)
        return not space.any(np.abs(elsewhere - rows) > 1e-13 * np.abs(rows))

    def _control_of_form(self, is_moved: Callable[[Any], bool]) -> int:
        constraint = self._constraint
        if any(is_moved(f) for f in constraint.form.coefficients() if f is not constraint.u):
            raise InputError(
                f"The form of a {self.name} holds a Function that depends on a control, which "
                "pyadjoint would keep fixed. Write Constraint(assemble(form), lower=0) instead."
            )
        fitting = [i for i, V in enumerate(self._space.spaces) if constraint.V == V]
        if len(fitting) != 1:
            raise InputError(
                f"A {self.name} does not say which control it is for, and {len(fitting)} have "
                "its space. Write Constraint(assemble(form), lower=0) instead."
            )
        return fitting[0]

    def _row(self, row: Any) -> Array:
        space = self._space
        if self._only is not None:
            whole = np.zeros(space.size)
            whole[space.entries_of(self._only)] = owned_entries(row)
            return whole
        if isinstance(row, FIELDS) or isinstance(row[0], FIELDS):
            return space.read(Enlist(row))
        numbers = (
            np.concatenate([np.ravel(part) for part in row]) if np.ndim(row[0]) else np.asarray(row)
        )
        # Where each owned entry stands in the array of all.
        start, parts = 0, []
        for i in range(len(space.spaces)):
            sizes = space.comm.allgather(len(space.mass[space.entries_of(i)]))
            first = start + sum(sizes[: space.comm.rank])
            parts.append(numbers[first : first + sizes[space.comm.rank]])
            start += sum(sizes)
        if start != numbers.size:
            raise InputError(f"its jacobian has {numbers.size} columns for {start} entries")
        return np.concatenate(parts, dtype=float)

    def _adjoint_action(self, u: Array, unit: Array) -> Any:
        weight = self._constraint.output_workspace()
        if isinstance(weight, fd.Constant):
            weight = fd.Constant(unit.reshape(weight.ufl_shape))
        else:
            weight = AdjFloat(unit[0]) if isinstance(weight, float) else unit
        results = [fd.Cofunction(V.dual()) for V in self._space.spaces]
        action = self._constraint.jacobian_adjoint_action
        self._call(action, u, weight, results if results[1:] else results[0])
        return results


def _as_list(space: ControlSpace, u: Array) -> Any:
    return space.functions(u)


def _as_given(space: ControlSpace, u: Array) -> Any:
    (function,) = space.functions(u)
    return function


def _as_one(control: int, space: ControlSpace, u: Array) -> Any:
    return space.functions(u)[control]


def _as_array(space: ControlSpace, u: Array) -> Any:
    parts = (u[space.entries_of(i)] for i in range(len(space.spaces)))
    return np.concatenate([np.concatenate(space.comm.allgather(part)) for part in parts])


def _numbers(value: Any) -> Array:
    if isinstance(value, list | tuple):
        return np.concatenate([_numbers(part) for part in value])
    if isinstance(value, FIELDS) and not is_real(value.function_space()):
        raise InputError("its value is a field. Use Constraint(function, lower, upper) for that")
    return read(value)
