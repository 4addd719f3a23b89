"""A limited-memory quasi-Newton preconditioner, built from past Hessian actions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import blas, lu_factor, lu_solve

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Box, Sets
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.newton.curvature.spectrum import white
from firedrake_bilinear.newton.state import LowRank

#: A vector, and the Hessian's action on it.
Pair = tuple[Array, Array]


class QuasiNewton:
    """B + ``regularisation`` P, where B is the metric P with a correction of at most ``rank``.

    It stands in for the model's Hessian in finding masks, and as CG's preconditioner. So it may be
    out of date, and cannot make a result wrong. If it ``rescales``, P says nothing of H's size.
    """

    #: The relative eigenvalue of their Gram matrix below which steps count as dependent.
    independent_steps = 1e-8
    #: Less curvature than this share of the metric's is not taken up.
    least_curvature = 1e-6
    #: Instead B's own curvature there falls by this factor, as in Powell's damping.
    damping = 0.2
    #: The least |log| of the ratio to the metric for which a direction is kept.
    worth_keeping = 0.03
    #: Eigenvalues lie together if their mean square is within this factor of their squared mean.
    cluster = 1.5

    def __init__(
        self, metric: Metric, rank: int, rescales: bool, known: LowRank, regularisation: float
    ) -> None:
        self._metric, self._space, self.rank, self._rescales = metric, metric.space, rank, rescales
        self.solves_on_masks, self.regularisation = metric.solves_on_masks, regularisation
        nothing = np.zeros((0, metric.space.size))
        self._level, self._values = known.level, known.values
        self._images = nothing if known.images is None else known.images
        self._vectors = known.vectors if len(known.values) else nothing
        self._masked: tuple[Mask, Array, Any] | None = None
        if self._vectors is None and not metric.is_diagonal:
            self.rebase()

    @property
    def known(self) -> LowRank:
        return LowRank(self._level, self._values, self._images, self._vectors)

    @property
    def level(self) -> float:
        """The multiple of P in the directions that have no correction."""
        return self._level + self.regularisation

    @property
    def correction(self) -> tuple[Array, Array]:
        """The P qᵢ and their weights."""
        differs = self._values != self._level
        return self._images[differs], self._values[differs] - self._level

    @property
    def coupling(self) -> float:
        """The largest known ‖(H − cP) v‖ / ‖cP v‖, or one if none is known."""
        return float(abs(self._values / self._level - 1).max()) if len(self._values) else 1.0

    @property
    def nu(self) -> Array:
        return self.level * self._metric.nu

    def without(self, part: Callable[[Array], Array]) -> QuasiNewton:
        """One for H less this ``part`` of it, with the directions that owe little to that."""
        vectors = self._vectors
        if vectors is None:
            vectors = self._metric.solve(self._images, self._metric.free)
        shares = np.array([self._space.dot(q, part(q)) for q in vectors])
        kept = shares < (self._values - self._level) / 2
        known = LowRank(self._level, self._values[kept], self._images[kept])
        return QuasiNewton(self._metric, self.rank, self._rescales, known, self.regularisation)

    def apply(self, v: Array) -> Array:
        weights = (self._values - self._level) * self._space.products(self._images, v)
        return self.level * self._metric.apply(v) + weights @ self._images

    def solve(self, b: Array, nodes: Mask) -> Array:
        """By Woodbury's formula."""
        x, gaps = self._metric.solve(b, nodes), self._values - self._level
        loads = gaps * self._space.products(self._images, x).T
        if not len(gaps):
            return x / self.level
        if self._vectors is not None and not self._space.any(nodes != self._metric.free):
            return (x - (loads / (self.level + gaps)) @ self._vectors) / self.level
        inverses, factors = self._on(nodes)
        return (x - lu_solve(factors, loads.T, check_finite=False).T @ inverses) / self.level

    def next_sets(self, box: Box, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        return self._metric.next_sets(box, x, slope, scale * self.level)

    def update(self, pairs: list[Pair]) -> None:
        """The block BFGS update with H s = y for each pair, where their curvature is positive.

        It empties ``pairs``, for this is when a run needs the most memory.
        """
        if not pairs:
            return
        metric, count, self._masked = self._metric, len(pairs), None
        # In the span of the old vectors, the steps and P⁻¹y, B is a small matrix.
        new = np.empty((2 * count, self._space.size))
        lengths = [self._space.max(abs(step)) or 1.0 for step, _ in pairs]  # against underflow
        for i, ((step, action), length) in enumerate(zip(pairs, lengths, strict=True)):
            new[i], new[count + i] = metric.apply(step / length), action / length
        new *= metric.free
        images, vectors = [self._images, new], None
        if not metric.is_diagonal:
            steps = [step / length for (step, _), length in zip(pairs, lengths, strict=True)]
            vectors = [self._vectors, np.vstack([*steps, metric.solve(new[count:], metric.free)])]
        pairs.clear()
        gram = self._gram(vectors, images)
        basis = orthonormalising(gram)
        old, s, y = np.split(basis @ gram, np.cumsum([len(self._values), count]), axis=1)

        # Combinations of the steps that are orthonormal in P, and orthogonal in H.
        own = slice(len(self._values), len(self._values) + count)
        mix = orthonormalising(gram[own, own], self.independent_steps)
        curvatures, rotation = np.linalg.eigh(_symmetric(mix @ gram[own, own.stop :] @ mix.T))
        s, y = s @ mix.T @ rotation, y @ mix.T @ rotation
        is_useful = curvatures > self.least_curvature * self._level
        # Elsewhere B stays definite, but the next step there is longer.
        y = np.where(is_useful, y, self.damping * self._in_basis(old) @ s)
        if self._rescales and is_useful.sum() >= 3:  # c follows the curvatures that are left
            self._level = math.sqrt(self._level * curvatures[is_useful][0])

        small, places = self._in_basis(old), np.arange(len(curvatures))
        for chosen in (*(places == i for i in places[~is_useful]), is_useful):
            for image, sign in ((small @ s[:, chosen], -1), (y[:, chosen], 1)):
                inner = _symmetric(s[:, chosen].T @ image)
                small = small + sign * image @ np.linalg.lstsq(inner, image.T, rcond=0)[0]
        self._keep(small, basis, vectors, images)

    def calibrate(self, hessian: Callable[[Array], Array]) -> None:
        """Measure c along a rough vector that has no part in the qᵢ. The metric is diagonal."""
        space, metric = self._space, self._metric
        rough = metric.free * white(space, space.noise(2)) / np.sqrt(metric.nu)
        probe = rough - metric.solve(
            space.products(self._images, rough) @ self._images, metric.free
        )
        size = space.dot(probe, metric.apply(probe))
        if size <= self.independent_steps * space.dot(rough, metric.apply(rough)):
            return
        action = hessian(probe)
        mean = space.dot(probe, action) / size
        square = space.dot(action, metric.solve(action, metric.free)) / size
        # A few large eigenvalues, or negative ones, would spoil the mean. They show in the square.
        if mean > self.least_curvature and square < self.cluster * mean**2:
            self._level, self._masked = mean, None

    def lighten(self, share: float) -> None:
        """Lower the metric's σ, and forget the directions that were spent on undoing it."""
        if self._metric.lighten(share):
            kept = self._values > self._level
            self._values, self._images = self._values[kept], self._images[kept]
            self._vectors = self._images[:0]
            self.rebase()

    def rebase(self) -> None:
        """Find the qᵢ for the present metric, so that the correction stays what it was."""
        if len(self._values):
            images = [self._images * self._metric.free]
            vectors = [self._metric.solve(images[0], self._metric.free)]
            gram = self._gram(vectors, images)
            basis = orthonormalising(gram)
            least = min(self._values.min(), self._level)
            self._keep(self._in_basis(basis @ gram), basis, vectors, images, least)

    def _in_basis(self, old: Array) -> Array:
        """B, given the coordinates of the qᵢ as columns."""
        return self._level * np.eye(len(old)) + (old * (self._values - self._level)) @ old.T

    def _gram(self, vectors: list[Any] | None, images: list[Array]) -> Array:
        """The products in P of all rows of these blocks."""
        inverse = None if vectors else self._metric.free / self._metric.nu
        products = partial(self._space.products, weights=inverse)
        return np.block([[products(v, w) for w in images] for v in vectors or images])

    def _keep(
        self,
        small: Array,
        basis: Array,
        vectors: list[Any] | None,
        images: list[Array],
        least: float = 0.0,
    ) -> None:
        """Of B, which is ``small`` in ``basis``, keep the eigenpairs that differ most from c."""
        values, rotation = np.linalg.eigh(_symmetric(small))
        values = np.maximum(values, max(least, self.least_curvature * self._level))
        distances = np.abs(np.log(values / self._level))
        order = np.argsort(-distances)[: self.rank]
        order = order[distances[order] > self.worth_keeping]
        mix = rotation.T[order] @ basis
        self._values, self._masked = values[order], None
        self._vectors = _combined(mix, vectors) if vectors else None
        self._images = _combined(mix, images)

    def _on(self, nodes: Mask) -> tuple[Array, Any]:
        """P⁻¹ on ``nodes`` of each P qᵢ, and the factors of the capacitance matrix."""
        if self._masked is None or self._space.any(nodes != self._masked[0]):
            inverses, gaps = self._metric.solve(self._images, nodes), self._values - self._level
            gram = self._space.products(self._images, inverses)
            small = self.level * np.eye(len(gaps)) + gaps[:, None] * gram
            self._masked = nodes, inverses, lu_factor(small, check_finite=False)
        return self._masked[1:]


def _combined(mix: Array, blocks: list[Array]) -> Array:
    """``mix`` times the rows of all ``blocks``, without stacking those."""
    parts = np.split(mix, np.cumsum([len(block) for block in blocks[:-1]], dtype=int), axis=1)
    total = parts[0] @ blocks[0]
    for part, block in zip(parts[1:], blocks[1:], strict=True):
        if total.size:  # in place, which NumPy cannot do
            total = blas.dgemm(1.0, block.T, part.T, 1.0, total.T, overwrite_c=True).T
    return total


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def orthonormalising(gram: Array, least: float = 1e-12) -> Array:
    """Rows that combine vectors with this Gram matrix into an orthonormal basis of their span."""
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(_symmetric(gram) * scale * scale[:, None])
    kept = values > least * values.max(initial=0.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale
