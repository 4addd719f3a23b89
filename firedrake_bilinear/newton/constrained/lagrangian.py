"""``weight`` J + ⟨μ, c⟩ on vectors, and the derivatives A of the constraints c."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.external import ExternalConstraint
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.newton.objective import DIFFERENCE_STEP, Objective
from firedrake_bilinear.tape import Functional

from .limits import Limits


class Lagrangian(Objective):
    """An evaluation also sets ``values``. The derivatives are those for ``multipliers``."""

    def __init__(
        self,
        functional: Functional,
        space: ControlSpace,
        box: Box,
        sign: float,
        limits: Limits,
        external: Sequence[ExternalConstraint],
    ) -> None:
        super().__init__(functional, space, box, sign)
        self.limits, self._external = limits, list(external)
        self.values = self.multipliers = np.zeros(limits.space.size)
        self.weight = 1.0
        self._holders = limits.space.functions(self.values)
        self._taped = len(self._holders) - sum(c.size for c in external)
        self._accepted = self.values, self.multipliers, self.weight
        self._is_weighed = False  # whether the tape's adjoint is that of the Lagrangian
        self._jacobian: tuple[Any, Array] = (None, np.zeros(0))

    def value(self, u: Array) -> float:
        value = super().value(u)
        numbers = [x for constraint in self._external for x in constraint.values(u)]
        self.values = self.limits.space.read([*self.functional.observed(), *numbers])
        if self.limits.space.any(~np.isfinite(self.values)):
            raise EvaluationError("a constraint is not finite")
        return value

    def gradient(self) -> Array:
        gradient = self.transposed(self.multipliers, self.weight)
        self._is_weighed = True
        return gradient

    def gradient_of_cost(self) -> Array:
        return self.transposed(np.zeros_like(self.multipliers), 1.0)

    def transposed(self, multipliers: Array, weight: float = 0.0) -> Array:
        """Aᵀ``multipliers``, and ``weight`` times ∇J, from one adjoint sweep."""
        taped, external = self._split(multipliers)
        result = self.space.riesz(external @ self._external_rows()) if self._external else 0.0
        if not weight and not self.limits.space.any(multipliers[: self._end_of_taped] != 0):
            return result + np.zeros(self.space.size)
        self.functional.weigh(taped)
        self._is_weighed = False
        return result + self._unwrap(self.functional.derivative(weight), "derivative")

    def hessian(self, direction: Array) -> Array:
        return self.penalised(direction, None)[0]

    def penalised(self, direction: Array, stiffness: Array | None) -> tuple[Array, Array]:
        """(H + Aᵀ ``stiffness`` A) v and A v from one sweep. Both leave the numbers among c out."""
        if not self._is_weighed:
            self.gradient()
        limits, slopes = self.limits, np.zeros(self.limits.space.size)

        def respond(tangents: list[Any]) -> list[Any]:
            assert stiffness is not None
            slopes[: self._end_of_taped] = limits.space.read(tangents)
            slopes[limits.is_number] = 0
            return self._split(stiffness * slopes)[0]

        is_needed = stiffness is not None and limits.has_fields
        if (
            action := self._exact_action(direction, respond=respond if is_needed else None)
        ) is not None:
            return action + self._external_curvature(direction), slopes
        if is_needed:
            raise InputError(
                f"A constraint on a Function needs exact Hessian actions, but {self.hessian_fault}."
            )
        return self._difference(direction, DIFFERENCE_STEP), slopes

    def accept(self, gradient: Array) -> None:
        super().accept(gradient)
        self._accepted = self.values, self.multipliers, self.weight

    def restore(self) -> None:
        super().restore()
        self.values, self.multipliers, self.weight = self._accepted
        self._is_weighed = False

    @cached_property
    def _end_of_taped(self) -> int:
        return self.limits.space.entries_of(self._taped - 1).stop if self._taped else 0

    def _split(self, multipliers: Array) -> tuple[list[Any], Array]:
        """The weights for the tape, which differentiates J with its own sign, and the others."""
        space = self.limits.space
        weights = space.write(self.sign * space.mass * multipliers, self._holders)
        return weights[: self._taped], self.sign * np.array(weights[self._taped :], dtype=float)

    def _external_rows(self) -> Array:
        is_constant = all(constraint.is_linear for constraint in self._external)
        if self._jacobian[0] is None or not (is_constant or self._jacobian[0] is self._point):
            self._jacobian = self._point, self._rows_at(self._point)
        return self._jacobian[1]

    def _rows_at(self, u: Array) -> Array:
        return np.vstack([constraint.rows(u) for constraint in self._external])

    def _external_curvature(self, v: Array) -> Array | float:
        """By differences, for pyadjoint's interface makes second derivatives optional."""
        space, weights = (
            self.space,
            self._split(self.multipliers)[1] if self._external else np.zeros(0),
        )
        if not weights.any() or all(c.is_linear for c in self._external):
            return 0.0
        rows = self._external_rows()
        return self._slope(
            lambda u: space.riesz(weights @ (self._rows_at(u) - rows)), v, DIFFERENCE_STEP
        )
