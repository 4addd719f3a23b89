"""The algorithm as the paper prints it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from . import thresholds
from .iteration import Iterate, Newton
from .model.inactive_system import NegativeCurvature


class PaperNewton(Newton):
    """Algorithms 2 and 3 of the paper: full steps, exact solves, and its stopping rule."""

    SUCCESS = "the step or the change in J is at the level of rounding"
    MEND = "The default algorithm is safeguarded against this"
    ACCURACY = {"state": thresholds.PAPER_TOLERANCE, "exact_newton": True}

    def iterates(self, start: Iterate) -> Iterator[Iterate]:
        objective, now = self.objective, start
        objective.functional.set_accuracy(hessian=thresholds.PAPER_TOLERANCE)
        yield now
        while not now.converged:
            u = now.control
            sets = now.sets
            held = np.where(sets.inactive, u, sets.value)
            b = -(now.gradient + sets.slope + objective.hessian(held - u)) * sets.inactive
            problem = (
                objective.hessian,
                sets.inactive,
                b,
                thresholds.PAPER_TOLERANCE * self.system.norm(b),
            )
            try:
                v, _ = self.system.solve(*problem)
            except NegativeCurvature:
                v = self.system.solve_indefinite(*problem)
            u = held + v
            new = self._accept(now, self.iterate(u, objective.cost(u), objective.gradient()))
            assert new.step is not None
            unchanged = abs(new.value - now.value) <= sys.float_info.epsilon * abs(now.value)
            # δ is absolute for a small control, which must meet the tolerance as well.
            is_large = self.space.norm(u) >= thresholds.ORDER_ONE[0]
            is_still = new.step < thresholds.PAPER_TOLERANCE
            is_still &= is_large or new.residual <= new.tolerance
            now = replace(
                new, converged=is_still or unchanged or new.residual < self.tolerance.enough
            )
            yield now
