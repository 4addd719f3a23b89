"""Minimising the quadratic model of J over the bounds, by active-set passes.

The first pass is the paper's Newton step. Each further pass corrects the masks at the
price of a few Hessian actions, where a further Newton step would need a state solve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .box import Box, Sets
from .control_space import Array
from .inactive_system import InactiveSystem
from .objective import Objective

MAX_PASSES = 10


@dataclass(frozen=True)
class ModelStep:
    control: Array  # within the bounds
    change: float  # of the model, negative for a descent
    settled: bool  # whether the passes reached their tolerance


def minimise_model(
    objective: Objective,
    system: InactiveSystem,
    u: Array,
    gradient: Array,
    nu: Array,
    shift: float,
    forcing: float,
) -> ModelStep:
    """Reduce the residual of ⟨∇J, s⟩ + ½⟨s, (H + shift·ν) s⟩ + γ‖u + s‖₁ by ``forcing``."""
    space, box = objective.space, objective.box
    shifted_nu = (1 + shift) * nu

    def hessian(v: Array) -> Array:
        return objective.hessian(v) + shift * nu * v if space.any(v != 0) else v

    def residual(x: Array, model_gradient: Array) -> Array:
        return x - box.prox(x - model_gradient / shifted_nu, shifted_nu)

    first = residual(u, gradient)
    goal, scale = forcing * space.norm(first), system.norm(shifted_nu * first)
    x, model_gradient, sets = u, gradient, None
    best = ModelStep(u, np.inf, False)
    for _ in range(MAX_PASSES):
        proposed = box.sets(x - model_gradient / shifted_nu, shifted_nu)
        sets = proposed if sets is None else _without_jumps(sets, proposed, box)

        # Move the active nodes to their bounds, and solve for the inactive ones.
        held = np.where(sets.inactive, x, sets.value)
        model_gradient = model_gradient + hessian(held - x)
        b = -(model_gradient + sets.slope) * sets.inactive
        tolerance = 0.3 * forcing * min(scale, system.norm(b))
        d, image = system.solve(hessian, sets.inactive, b, tolerance)
        x, model_gradient = held + d, model_gradient + image
        settled = space.norm(residual(x, model_gradient)) <= goal

        # x may lie outside the bounds. Judge the nearest control that does not.
        control = box.project(np.where(sets.inactive & (x * sets.slope < 0), 0.0, x))
        gradient_there = model_gradient
        if not (settled and space.norm(control - x) <= 0.01 * space.norm(x - u)):
            gradient_there = model_gradient + hessian(control - x)
        change = space.dot(control - u, (gradient + gradient_there) / 2)
        change += space.dot(box.l1_weight, np.abs(control) - np.abs(u))
        if settled and change < 0:
            return ModelStep(control, change, True)
        if change < best.change:
            best = ModelStep(control, change, settled)
    return best


def _without_jumps(old: Sets, new: Sets, box: Box) -> Sets:
    """Let each node move only to a neighbouring set.

    For small ν the plain update throws nodes from one bound to the other and back.
    Here a node leaves a bound by becoming inactive, and changes sign by way of zero.
    """
    released = ~old.inactive & (new.value != old.value)
    side = np.where(old.value == 0, np.sign(new.value), np.sign(old.value))
    crossing = old.inactive & (old.slope * new.slope < 0) & (box.lower < 0) & (box.upper > 0)
    return Sets(
        inactive=(new.inactive | released) & ~crossing,
        value=np.where(crossing, 0.0, new.value),
        slope=np.where(released, box.l1_weight * side, new.slope),
    )
