"""A change of variables that gives an ℓ² optimiser the geometry of the problem."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import no_annotations
from pyadjoint.enlisting import Enlist


class ScaledFunctional(ReducedFunctional):
    """``plain``, whose controls have the ℓ² Riesz map, as a function of x = ``weights`` · u."""

    def __init__(self, plain: Any, weights: np.ndarray) -> None:
        self._plain, self._weights = plain, weights
        start = _times(weights, [control.tape_value() for control in plain.controls])
        controls = [Control(x, riesz_map="l2") for x in start]
        super().__init__(plain.functional, plain.controls.delist(controls), tape=plain.tape)

    def __call__(self, values: Any) -> Any:
        for control, x in zip(self.controls, Enlist(values), strict=True):
            control.update(x)
        return self._plain(self._divided(values))

    def derivative(self, *arguments: Any, **options: Any) -> Any:
        self._follow()
        return self._divided(self._plain.derivative(*arguments, **options))

    def hessian(self, direction: Any, **options: Any) -> Any:
        self._follow()
        return self._divided(self._plain.hessian(self._divided(direction), **options))

    @no_annotations
    def bound(self, value: float) -> Any:
        """The bound on each x that stands for u = ``value``."""
        bound = self.controls[0].copy_data()
        bound.dat.data[:] = value * self._weights
        return bound

    def _follow(self) -> None:
        """ROL undoes a trial by restoring the tape and its own controls, but not the plain ones."""
        point = Enlist(self._divided([control.tape_value() for control in self.controls]))
        for control, u in zip(self._plain.controls, point, strict=True):
            control.update(u)

    def _divided(self, fields: Any) -> Any:
        return self.controls.delist(_times(1 / self._weights, fields))


@no_annotations
def _times(weights: np.ndarray, fields: Any) -> list[Any]:
    products = [field.copy(deepcopy=True) for field in Enlist(fields)]
    for product in products:
        product.dat.data[:] *= weights
    return products
