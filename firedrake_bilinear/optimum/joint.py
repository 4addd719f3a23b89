"""The Lagrangian as a function of the parameters too, and a taped number beside it."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.newton.constraints.jacobian import Jacobian
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian
from firedrake_bilinear.newton.constraints.limits import Limits
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.ranks import is_stranded, together
from firedrake_bilinear.tape import (
    Observation,
    Work,
    choose_functional,
    is_computed_on,
    with_parameters,
)


def check_quantity(rf: Any, quantity: Any, name: str) -> None:
    if not is_computed_on(rf, quantity):
        raise InputError(
            f"{name} must be a number on the functional's tape: what assemble() returned, or "
            "arithmetic on that, with annotation on. A plain float has no derivative, and a "
            "Function in R needs assemble() too."
        )


class Joint:
    """L(z, p) and q(z, p), on a reading of the tape in which the parameters are controls too.

    z is laid out as in :mod:`.kkt`, for the solver's ``objective``, whose constraints begin with
    the ``observations``. A derivative is a pair: a gradient by z, and a dual vector by p.
    """

    def __init__(
        self,
        rf: Any,
        objective: Objective,
        observations: Sequence[Observation],
        parameters: Sequence[Any],
        quantity: Any,
        **reading: Any,
    ) -> None:
        self.observations, self._own = list(observations), objective.space
        team, self._size = self._own.team, self._own.size
        seen = [*observations, *([] if quantity is None else [Observation(quantity)])]
        both = with_parameters(rf, parameters)
        self.functional = choose_functional(both, observations=seen, **reading)
        self.functional.findings.refuse_faults()
        space = ControlSpace(
            [c.control for c in both.controls], [None] * len(both.controls), team=team
        )
        with team.apart():
            values = ControlSpace([s.like for s in seen], [None] * len(seen), space.mesh_comm)
        free, group = np.full(values.size, np.inf), np.zeros(values.size, dtype=int)
        limits = Limits(values, team, -free, free, group, [], group > 0)
        wide = np.full(space.size, np.inf)
        box = Box(-wide, wide, np.zeros(space.size))
        box.lower[: self._size], box.upper[: self._size] = objective.box.lower, objective.box.upper
        self._lagrangian = Lagrangian(self.functional, space, box, objective.sign, limits, ())
        self._taped = values.entries_of(len(observations) - 1).stop if observations else 0
        self._is_quantity = np.arange(values.size) >= self._taped
        self._multipliers, self._is_accepted, self._is_verified = 0, False, False
        self.work = Work()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Afterwards ``work`` is what was done inside."""
        functional = self.functional
        with together(self._own.team.world), stop_annotating():
            functional.refresh()
            try:
                yield
            finally:
                if not is_stranded(sys.exception()):
                    if functional.runs_stock_blocks:  # which keep their values on the user's tape
                        functional.publish()
                    functional.release()
                self.work = replace(functional.work)

    def evaluate(self, z: Array, p: Array) -> tuple[float, Array]:
        """J, with the sign that is minimised, and the taped constraints."""
        lagrangian, self._is_accepted = self._lagrangian, False
        value = lagrangian.value(np.append(z[: self._size], p))
        lagrangian.multipliers, self._multipliers = self._weights(z), z.size - self._size
        return value, lagrangian.values[: self._taped]

    def stand_at(self, z: Array, p: Array) -> None:
        """Evaluate and accept them."""
        self.evaluate(z, p)
        self._accept()

    def terms(self) -> float:
        """How far L moves if each value on the way is off by its own size."""
        self._accept()
        return self.functional.terms()

    def quantity(self) -> float:
        """In an ensemble, the sum over the members."""
        own = self._lagrangian.values[self._is_quantity].sum()
        return float(self._own.team.world.allreduce(own))

    def by_parameters(self) -> Array:
        """∂L/∂p."""
        self._accept()
        return self._parts(self._lagrangian.centre_gradient)[1]

    def of_quantity(self) -> tuple[Array, Array]:
        mass = self._lagrangian.limits.space.mass
        return self._parts(self._lagrangian.transposed(self._is_quantity / mass))

    def hessian(self, dz: Array, dp: Array, held: Mask | None = None) -> tuple[Array, Array]:
        """L″ (dz, dp). The change of a constrained number takes a sweep, so only ``held`` ones."""
        self._accept()
        if not self._is_verified:
            self._verify_hessian()
        lagrangian, direction = self._lagrangian, np.append(dz[: self._size], dp)
        action, slopes = lagrangian.augmented(direction, np.zeros_like(lagrangian.values))
        jacobian = Jacobian(lagrangian)
        if held is not None:
            is_held = self._weights(np.append(np.zeros(self._size), held)) > 0
            jacobian.fetch(is_held & lagrangian.limits.is_number)
        action = action + jacobian.transposed(self._weights(dz))
        return self._parts(action, slopes + jacobian.applied(direction))

    def _accept(self) -> None:
        if not self._is_accepted:
            self._lagrangian.accept(self._lagrangian.gradient())
            self._is_accepted = True

    def _verify_hessian(self) -> None:
        """Block by block, for the controls' own could hide a fault in the parameters'."""
        is_own = np.arange(self._lagrangian.space.size) < self._size
        for rows, columns in ((is_own, ~is_own), (~is_own, is_own), (~is_own, ~is_own)):
            self._lagrangian.verify_hessian(rows, columns)
        self._is_verified = True

    def _weights(self, z: Array) -> Array:
        """The multipliers of the taped constraints, and none for the quantity."""
        weights = np.zeros(self._is_quantity.size)
        weights[: self._taped] = z[self._size :][: self._taped]
        return weights

    def _parts(self, gradient: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        by_control, by_parameters = np.split(self._lagrangian.space.mass * gradient, [self._size])
        by_multipliers = np.zeros(self._multipliers)
        if slopes is not None:
            by_multipliers[: self._taped] = slopes[: self._taped]
        return np.append(self._own.riesz(by_control), by_multipliers), by_parameters
