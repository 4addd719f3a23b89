"""The numbers in a metric that only the Hessian can supply."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.metric.assembled import Indefinite
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.space import ControlSpace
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


class RoughProbe:
    """A vector with no structure, on which H is little more than its regulariser."""

    #: The share of a term's curvature that H must show.
    borne_out = 0.5

    def __init__(self, objective: Objective) -> None:
        self._objective, self._space = objective, (space := objective.space)
        self._vector = white(space, space.noise()) * (objective.box.lower < objective.box.upper)
        objective.functional.set_accuracy(hessian=1e-2)
        self.image = objective.hessian(self._vector)

    def curvatures(self, image: Array) -> Array:
        """For each field, that of the operator which takes the vector to ``image``."""
        return self._space.sum_by_field(self._space.mass * self._vector * image)

    def gains(self, image: Array, vector: Array | None = None) -> Array:
        """For each field, the length of ``image`` over that of its ``vector``, or of this one."""
        space, vector = self._space, self._vector if vector is None else vector
        new, old = (space.sum_by_field(space.mass * v**2) for v in (image * (vector != 0), vector))
        return np.sqrt(new / np.where(old > 0, old, 1.0))

    def largest(self) -> Array:
        """For each field nearly the largest curvature, from two more steps of the power method."""
        vector, image = self._vector, self.image
        for _ in range(2):
            vector = image * (vector != 0) / (self._space.norm(image) or 1.0)
            image = self._objective.hessian(vector)
        return self.gains(image, vector)

    def through(self, apply: Callable[[Array], Array]) -> Array:
        return apply(self._vector)

    def ratios(self, apply: Callable[[Array], Array]) -> list[float]:
        """For each control, the curvature of H over that of the operator ``apply``."""
        owners = [field.control for field in self._space.fields]
        ours, theirs = (
            np.bincount(owners, self.curvatures(image))
            for image in (self.image, self.through(apply))
        )
        return [abs(a) / b if a and b > 0 else 1.0 for a, b in zip(ours, theirs, strict=True)]

    def bears_out(self, certain: Array, whole: Array) -> bool:
        """Whether H has what the image ``whole`` adds to ``certain``, and that is worth having."""
        known, added = self.curvatures(certain), self.curvatures(whole - certain)
        counts = added > self.borne_out * abs(known)
        is_found = self.curvatures(self.image) - known > self.borne_out * added
        return bool(counts.any() and is_found[counts].all())


def operator_of(rows: Any, space: ControlSpace) -> Callable[[Array], Array]:
    """From steps to gradients, for a matrix of which this rank owns ``rows``."""
    matrix = petsc_matrix(rows, space.size, space.comm)
    x, y = matrix.createVecs()

    def apply(v: Array) -> Array:
        x.array[:] = v
        matrix.mult(x, y)
        return space.riesz(y.array_r)

    return apply


def with_estimated_mass(
    objective: Objective, rows: Any, build: Callable[[list[float]], Metric], has_constraints: bool
) -> tuple[Metric, Pairs]:
    """R + σ M, and the Hessian actions that it took. ``rows`` are R's, and ``build`` takes σ.

    σ is the curvature of H − R just below its leading directions. Those are few, and the
    preconditioner soon has them. With a smaller σ it would need all the smooth directions.
    """
    space, free = objective.space, objective.box.lower < objective.box.upper
    regulariser = operator_of(rows, space)
    diagonal = np.abs(rows.diagonal(sum(space.comm.allgather(space.size)[: space.comm.rank])))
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
        source = pairs[-1][1] - regulariser(probe)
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
