"""The smooth part of the cost on vectors: what the Newton iteration sees of a tape."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from pyadjoint.enlisting import Enlist

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.tape import Functional


def ignore(actions: int) -> None:
    pass


class Objective:
    """J, its gradient and its Hessian, in the lumped inner product. ``sign`` is −1 to maximise.

    The derivatives are those at the point of the latest ``value``, or of ``restore``.
    """

    #: Relative to the control.
    difference_step = 1e-7

    def __init__(
        self,
        functional: Functional,
        space: ControlSpace,
        box: Box,
        sign: float = 1.0,
    ) -> None:
        self.functional, self.space, self.box, self.sign = functional, space, box, sign
        #: Why Hessian actions come from differences of derivatives, if they do.
        self.hessian_fault: str | None = functional.hessian_fault
        #: It hears, beforehand, of a Hessian action with a one, and of other long work with a zero.
        self.on_progress: Callable[[int], None] = ignore
        self._arguments = space.functions(np.zeros(space.size))
        #: The accepted point, and the gradient there.
        self.centre = self.centre_gradient = np.zeros(0)
        self._point, self._value, self._centre_value = self.centre, math.nan, math.nan

    def value(self, u: Array) -> float:
        self.on_progress(0)
        value = self.sign * self.space.team.agreed("J", float(self.functional(self._wrap(u))))
        if not math.isfinite(value):
            raise EvaluationError(f"the functional is {value}")
        self._point, self._value = u, value
        return value

    def cost(self, u: Array) -> float:
        """J with the L¹ cost."""
        self.value(u)
        return self.latest_cost()

    def latest_cost(self) -> float:
        return self._value + self.space.dot(self.box.l1_weight, np.abs(self._point))

    def latest_value(self) -> float:
        """The functional itself, with its own sign."""
        return self.sign * self._value

    def gradient_of_cost(self) -> Array:
        """∇J alone, whatever else ``gradient`` holds."""
        return self.gradient()

    def gradient(self) -> Array:
        return self._unwrap(self.functional.derivative(), "derivative")

    def hessian(self, direction: Array) -> Array:
        """The Hessian action at the accepted point."""
        action = self._exact_action(direction)
        return self._difference(direction, self.difference_step) if action is None else action

    def _exact_action(self, direction: Array, **options: Any) -> Array | None:
        self.on_progress(1)
        if self.hessian_fault is None:
            try:
                return self._unwrap(
                    self.functional.hessian(self._wrap(direction), **options), "Hessian"
                )
            except NotImplementedError as error:
                self.hessian_fault = f"a block has no second derivative ({error})"
        return None

    def accept(self, gradient: Array) -> None:
        """Keep the latest point, whose gradient this is."""
        self.functional.accept()
        self.centre, self.centre_gradient = self._point, gradient
        self._centre_value = self._value

    def start_at(self, u: Array, multipliers: Array | None) -> float:
        """Evaluate and accept ``u``, and return its cost. A Lagrangian has ``multipliers``."""
        cost = self.cost(u)
        self.accept(self.gradient())
        return cost

    def verify_hessian(self, rows: Mask | bool = True, columns: Mask | bool = True) -> None:
        """Fall back on differences if they contradict the Hessian of Firedrake's own blocks."""
        if not self.functional.runs_stock_blocks or self.hessian_fault:
            return
        space, box = self.space, self.box
        size = np.minimum(
            space.magnitude(self.centre, box.upper - box.lower), box.upper - box.lower
        )
        direction, size = columns * size * (3 + space.noise()) / 4, rows * size
        action, found = self.hessian(direction), []
        with suppress(EvaluationError):
            for share in (1e-4, 1e-3):
                found.append(self._difference(direction, share)[: space.size])
                if (gap := space.norm(size * (found[-1] - action))) <= 0.01 * space.norm(
                    size * action
                ):
                    return
            if space.norm(size * (found[0] - found[1])) < 0.1 * gap:  # so they are not noise
                self.hessian_fault = "the Hessian of the stock blocks disagrees with them"

    def restore(self) -> None:
        """Forget every evaluation since ``accept``."""
        self.functional.restore()
        self._point, self._value = self.centre, self._centre_value

    def _difference(self, direction: Array, share: float) -> Array:
        def change(u: Array) -> Array:
            try:
                self.value(u)
                return self._change()
            finally:
                self.restore()

        return self._slope(change, direction, share, self._no_change())

    def _change(self) -> Array:
        """From the accepted point to the latest."""
        return self.gradient() - self.centre_gradient

    def _no_change(self) -> Array:
        return np.zeros(self.space.size)

    def _slope(
        self, change: Callable[[Array], Array], direction: Array, share: float, zero: Array
    ) -> Array:
        """One-sided differences that stay within the bounds, forwards where they can."""
        u, space = self.centre, self.space
        largest = space.max(np.abs(direction) / space.magnitude(u, self.box.upper - self.box.lower))
        if largest == 0:
            return zero
        length = share / largest
        step = length * direction
        forwards = self.box.project(u + step) == u + step
        action = zero
        for sign, part in ((1, forwards), (-1, ~forwards)):
            if space.any(part & (step != 0)):
                action = action + sign * change(self.box.project(u + sign * step * part)) / length
        return action

    def _wrap(self, vector: Array) -> Any:
        return self.functional.controls.delist(self.space.write(vector, self._arguments))

    def _unwrap(self, duals: Any, name: str) -> Array:
        gradient = self.sign * self.space.riesz(self.space.read(Enlist(duals)))
        if self.space.any(~np.isfinite(gradient)):
            raise EvaluationError(
                f"the {name} of the functional is not finite, as at the zero of a root or a norm"
            )
        return gradient
