"""The safeguarded iteration for problems whose cost is not an L² term alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from firedrake_bilinear.arrays import Array, Mask

from . import thresholds
from .iteration import Geometry, Iterate
from .model.learning import LearningModel
from .model.memory import Memory
from .model.point import ModelStep, Point
from .objective import Objective
from .safeguard import Safeguard
from .safeguarded import SafeguardedNewton
from .stopping import Tolerance


class LearningNewton(SafeguardedNewton):
    """``memory`` lives through the whole run."""

    LOOSEST_FORCING = thresholds.LOOSEST_LEARNING

    def __init__(self, objective: Objective, geometry: Geometry, tolerance: Tolerance) -> None:
        super().__init__(objective, geometry, tolerance)
        self.memory = Memory(
            self.metric, geometry.rank, rescales=geometry.gauge is not geometry.metric
        )
        self.memory.learn(geometry.pairs)

    def preconditioner(self, nodes: Mask) -> Callable[[Array], Array] | None:
        self.memory.set_shift(0.0)
        return partial(self.memory.solve, nodes=nodes)

    def _minimise_model(self, now: Iterate, safeguard: Safeguard, forcing: float) -> ModelStep:
        accuracy = max(thresholds.LEARNT_SHARE * forcing, thresholds.ROUNDING)
        self.objective.functional.set_accuracy(hessian=accuracy)
        centre = Point(now.control, now.gradient)
        model = LearningModel(
            centre, self.objective.hessian, self.metric, self.memory, safeguard.shift, forcing
        )
        is_early = safeguard.passes == 1
        try:
            return model.minimise(thresholds.EARLY_ACTIONS if is_early else thresholds.LATE_ACTIONS)
        finally:
            self.system.iterations += model.actions

    def _accept(self, old: Iterate, new: Iterate) -> Iterate:
        new = super()._accept(old, new)
        if self.metric.refresh():
            self.memory.rebase()
        return new
