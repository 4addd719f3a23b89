"""The numbers in a metric that only the Hessian can supply."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.metric.assembled import Indefinite
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.matrices import petsc_matrix
from firedrake_bilinear.newton.objective import Objective

from .spectrum import estimate_tikhonov, white

#: Smooth directions that are probed for σ. The curvature of a compact operator falls with each.
MASS_PROBES = 3
#: σ is at least this share of the largest curvature probed, and grows by that factor if it must.
LEAST_SHARE, MORE_MASS, MAX_RAISES = 1e-2, 10.0, 12
#: Relative to R, curvature below this is rounding.
NONE = 1e-12

Pairs = list[tuple[Array, Array]]


def with_estimated_mass(
    objective: Objective, rows: Any, build: Callable[[list[float]], Metric], has_constraints: bool
) -> tuple[Metric, Pairs]:
    """R + σ M, and the Hessian actions that it took. ``rows`` are R's, and ``build`` takes σ.

    σ is the curvature of H − R just below its leading directions. Those are few, and the
    preconditioner soon has them. With a smaller σ it would need all the smooth directions.
    """
    space, free = objective.space, objective.box.lower < objective.box.upper
    matrix = petsc_matrix(rows, space.size, space.comm)
    x, y = matrix.createVecs()
    diagonal = np.abs(matrix.getDiagonal().array)
    # To begin with, the mass that weighs as much in all as one node does in R.
    counts = np.maximum(space.sum_by_field(space.support), 1)
    first = space.sum_by_field(diagonal) / counts / space.sum_by_field(space.mass)
    bare = first == 0
    if bare.any():  # a field with no regulariser of its own
        first[bare] = np.array(estimate_tikhonov(objective).tikhonov)[bare]
    metric = definite(build, first)

    objective.functional.set_accuracy(hessian=1e-6)
    pairs: Pairs = []
    source, curvatures = objective.centre_gradient, []
    if not space.any((source != 0) & free):
        source = np.ones(space.size)
    for _ in range(MASS_PROBES):
        probe = metric.solve(source, free)
        size = space.norm(probe)
        for earlier, _ in pairs:
            probe = probe - space.dot(probe, earlier) * earlier
        if space.norm(probe) <= 1e-8 * size:
            break
        probe /= space.norm(probe)
        pairs.append((probe, objective.hessian(probe)))
        x.array[:] = probe
        matrix.mult(x, y)
        source = pairs[-1][1] - space.riesz(y.array_r)
        sizes = space.sum_by_field(space.mass * probe**2)
        curvatures.append(
            np.abs(space.sum_by_field(space.mass * probe * source)) / np.where(sizes > 0, sizes, 1)
        )
    metric.release()
    sigma = (
        np.maximum(np.min(curvatures, axis=0), LEAST_SHARE * np.max(curvatures, axis=0))
        if pairs
        else first
    )
    if has_constraints:  # whose curvature is unseen until they have multipliers
        sigma = np.where(sigma > NONE * first, sigma, first)
    sigma = np.maximum(sigma, 1e-6 * first)
    return definite(build, np.where(bare, np.maximum(first, sigma), sigma)), pairs


def definite(build: Callable[[list[float]], Metric], sigma: Array) -> Metric:
    """A regulariser that is not convex needs more mass."""
    for _ in range(MAX_RAISES):
        with suppress(Indefinite):
            return build(sigma.tolist())
        sigma = MORE_MASS * sigma
    raise Indefinite


def rough_ratios(objective: Objective, apply: Callable[[Array], Array]) -> list[float]:
    """For each control, H over the operator ``apply`` along a rough vector, which scales that."""
    space = objective.space
    probe = white(space, space.noise()) * (objective.box.lower < objective.box.upper)
    objective.functional.set_accuracy(hessian=1e-2)
    owners = [field.control for field in space.fields]
    ours, theirs = (
        np.bincount(owners, space.sum_by_field(space.mass * probe * image))
        for image in (objective.hessian(probe), apply(probe))
    )
    return [abs(a) / b if a and b > 0 else 1.0 for a, b in zip(ours, theirs, strict=True)]
