"""Numerical evidence that a control is a strict local minimum of the discrete problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.newton.bounds.quasi_newton import QuasiNewton
from firedrake_bilinear.newton.curvature.saddle import split_nodes
from firedrake_bilinear.newton.curvature.spectrum import smallest_eigenpair
from firedrake_bilinear.newton.problem import Problem, is_tikhonov
from firedrake_bilinear.newton.state import Iterate, Point

#: Curvature below this share of the largest cannot be told from zero.
FLAT = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """The paper's conditions for superlinear convergence, as measured at one control."""

    residual: float
    is_stationary: bool
    #: The measure of Σ: the nodes at a bound whose multiplier, over ν, is within the threshold.
    degenerate_measure: float
    degenerate_threshold: float
    #: Of J'' on the inactive and degenerate nodes, over the lumped mass; infinite without any.
    smallest_curvature: float
    curvature_accuracy: float
    direction: Any  # of that curvature, with unit norm
    convergence_order: float | None
    is_strict_local_minimum: bool
    verdict: str

    @property
    def has_strict_complementarity(self) -> bool:
        return self.degenerate_measure == 0

    def __repr__(self) -> str:
        order = self.convergence_order
        curvature = f"{self.smallest_curvature:.6g} ± {self.curvature_accuracy:.1e}"
        return "\n".join(
            [
                self.verdict,
                f"  first-order residual  {self.residual:.2e}",
                f"  degenerate set        measure {self.degenerate_measure:.3g}"
                f" at threshold {self.degenerate_threshold:.1e}",
                f"  smallest curvature    {curvature}",
                f"  order of convergence  {'too few steps' if order is None else f'{order:.2f}'}",
                "This is numerical evidence about the discrete problem, not a proof.",
            ]
        )


def certify(problem: Problem, last: Iterate, residuals: Sequence[float]) -> Certificate:
    objective, space = problem.objective, problem.space
    u, dual = last.point.control, last.point.dual
    objective.functional.set_accuracy(hessian=1e-11)
    objective.start_at(u, dual.multipliers if dual else None)
    objective.verify_hessian()
    at = problem.start(last.state)
    known = last.state.preconditioner
    preconditioner = QuasiNewton(problem.metric, len(known.values), False, known, 0.0)
    curvature_on = partial(_curvature, problem, at, preconditioner)
    inactive, degenerate, threshold = split_nodes(problem, at)

    curvature, accuracy, direction, is_critical = curvature_on(inactive | degenerate)
    is_stationary = at.residual <= at.tolerance
    is_strict = is_stationary and curvature > accuracy
    if not is_stationary:
        verdict = "Not a stationary point: the residual is above the tolerance."
    elif is_strict:
        verdict = "A strict local minimum, with strict complementarity."
        if space.any(degenerate):
            verdict = "A strict local minimum, but strict complementarity fails."
    elif not is_critical:
        verdict = "Undecided: stationary, but the active constraints' rows exceed memory_budget."
    elif curvature >= -accuracy:
        verdict = "Undecided: stationary, but the curvature cannot be told from zero."
    else:
        # Degenerate nodes may move one way only, so a descent must be found without them.
        inner = curvature_on(inactive) if space.any(degenerate) else (curvature, accuracy)
        verdict = "Not a local minimum: J decreases along the certificate's direction."
        if inner[0] >= -inner[1]:
            verdict = "Undecided: the curvature is negative, but only if degenerate nodes move."
    controls = objective.functional.controls
    return Certificate(
        residual=at.residual,
        is_stationary=is_stationary,
        degenerate_measure=space.measure(degenerate),
        degenerate_threshold=space.max(threshold),
        smallest_curvature=curvature,
        curvature_accuracy=accuracy,
        direction=controls.delist(space.functions(direction, "direction of ")),
        convergence_order=(
            # The step that meets the tolerance is solved no further, so it counts only if it must.
            observed_order(residuals, at.tolerance)
            or observed_order(residuals, 1e-12 * space.norm(at.control))
        ),
        is_strict_local_minimum=is_strict,
        verdict=verdict,
    )


def observed_order(residuals: Sequence[float], floor: float) -> float | None:
    """p in rⱼ₊₁ ≈ C rⱼᵖ, from the last three residuals above ``floor``."""
    usable = [residual for residual in residuals if residual > floor][-3:]
    if len(usable) < 3 or not usable[0] > usable[1] > usable[2]:
        return None
    return math.log(usable[2] / usable[1]) / math.log(usable[1] / usable[0])


def _curvature(
    problem: Problem, at: Point, preconditioner: QuasiNewton, nodes: Mask
) -> tuple[float, float, Array, bool]:
    """With its accuracy, its direction, and whether that keeps the constraints.

    If it cannot, the curvature is a lower bound.
    """
    objective, critical = problem.objective, problem.critical_subspace(at, nodes)
    precondition = None if is_tikhonov(problem) else partial(preconditioner.solve, nodes=nodes)
    ritz = smallest_eigenpair(objective, critical or (lambda v: v * nodes), precondition)
    if ritz is None:
        return math.inf, 0.0, np.zeros(problem.space.size), True
    noise = FLAT if objective.hessian_fault is None else 1e-6
    accuracy = ritz.error + noise * float(np.abs(ritz.values).max())
    return float(ritz.values[0]), accuracy, ritz.vector, critical is not None
