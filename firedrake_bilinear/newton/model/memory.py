"""What past Hessian actions have shown: the metric P plus a correction of low rank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.box import Sets
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.metric.obstacle import Operator
from firedrake_bilinear.newton import thresholds


class Surrogate(Operator, Protocol):
    """An operator that stands in for H + shift·P, and that Hessian actions improve."""

    rest: float
    rescales: bool

    def set_shift(self, shift: float) -> None: ...

    def learn(self, pairs: Sequence[tuple[Array, Array]]) -> None: ...


class Memory:
    """B = c P + Σ (λᵢ − c) (P qᵢ)(P qᵢ)ᵀ, where the qᵢ are orthonormal in P.

    It stands in for H + ``shift`` P in finding masks, and as CG's preconditioner. So it may be
    out of date, and cannot make a result wrong.
    """

    def __init__(self, metric: Metric, capacity: int, rescales: bool) -> None:
        self._metric, self._space = metric, metric.space
        self._capacity, self.rescales = capacity, rescales
        self.solves_on_masks = metric.solves_on_masks
        self.shift, self.rest = 0.0, 1.0  # the second is c
        self._values = np.zeros(0)
        self._vectors = self._images = np.zeros((0, metric.space.size))  # q and P q
        self._masked: tuple[Mask, Array, Array] | None = None
        self.nu = metric.nu

    def set_shift(self, shift: float) -> None:
        self.shift, self.nu = shift, (self.rest + shift) * self._metric.nu

    def apply(self, v: Array) -> Array:
        weights = (self._values - self.rest) * self._space.products(self._images, v)
        return (self.rest + self.shift) * self._metric.apply(v) + weights @ self._images

    def solve(self, b: Array, nodes: Mask) -> Array:
        """By Woodbury's formula."""
        inverses, gram = self._on(nodes)
        level, gaps = self.rest + self.shift, self._values - self.rest
        x = self._metric.solve(b, nodes)
        small = level * np.eye(len(gaps)) + gaps[:, None] * gram
        weights = np.linalg.solve(small, (gaps * self._space.products(self._images, x).T).T)
        return (x - weights.T @ inverses) / level

    def next_sets(self, x: Array, slope: Array, scale: float = 1.0) -> Sets | None:
        return self._metric.next_sets(x, slope, scale * (self.rest + self.shift))

    def learn(self, pairs: Sequence[tuple[Array, Array]]) -> None:
        """The block BFGS update with H s = y for each pair, where their curvature is positive."""
        if not pairs:
            return
        metric = self._metric
        S, Y = np.array([s for s, _ in pairs]), np.array([y for _, y in pairs]) * metric.free
        PS = np.array([metric.apply(s) for s in S]) * metric.free
        # Combinations of the steps that are orthonormal in P, and orthogonal in H.
        basis = orthonormalising(self._space.products(S, PS), thresholds.INDEPENDENT_STEPS)
        curvatures, rotation = np.linalg.eigh(
            _symmetric(basis @ self._space.products(S, Y) @ basis.T)
        )
        mix = rotation.T @ basis
        S, PS, Y = mix @ S, mix @ PS, mix @ Y
        useful = curvatures > thresholds.LEAST_CURVATURE * self.rest
        for i in np.flatnonzero(~useful):  # B stays definite, but the next step there is longer
            Y[i] = thresholds.SOFTER * (self.apply(S[i]) - self.shift * PS[i]) * metric.free
        if self.rescales and useful.sum() >= 3:  # with no floor, c follows what is left to learn
            self.rest = math.sqrt(self.rest * curvatures[useful][0])

        # In the span of the old vectors, the steps and P⁻¹y, B is a small matrix.
        vectors = np.vstack([self._vectors, S, metric.solve(Y, metric.free)])
        images = np.vstack([self._images, PS, Y])
        gram = self._space.products(vectors, images)
        basis = orthonormalising(gram, thresholds.INDEPENDENT_VECTORS)
        old, s, y = np.split(basis @ gram, np.cumsum([len(self._values), len(S)]), axis=1)
        small = self.rest * np.eye(len(basis)) + (old * (self._values - self.rest)) @ old.T
        for chosen in (*(np.arange(len(S)) == i for i in np.flatnonzero(~useful)), useful):
            steps, images_of_steps = s[:, chosen], y[:, chosen]
            for image, sign in ((small @ steps, -1), (images_of_steps, 1)):
                weights = np.linalg.lstsq(_symmetric(steps.T @ image), image.T, rcond=0)[0]
                small = small + sign * image @ weights
        self._keep(small, basis, vectors, images)

    def rebase(self) -> None:
        """The metric has changed. Keep the correction, which stood for the rest of H."""
        if len(self._values):
            images, vectors = self._images, self._metric.solve(self._images, self._metric.free)
            gram = self._space.products(vectors, images)
            basis = orthonormalising(gram, thresholds.INDEPENDENT_VECTORS)
            old = basis @ gram
            small = self.rest * np.eye(len(basis)) + (old * (self._values - self.rest)) @ old.T
            self._keep(small, basis, vectors, images, least=min(self._values.min(), self.rest))

    def _keep(
        self, small: Array, basis: Array, vectors: Array, images: Array, least: float = 0.0
    ) -> None:
        """Of B, which is ``small`` in ``basis``, keep the eigenpairs that differ most from c."""
        values, rotation = np.linalg.eigh(_symmetric(small))
        values = np.maximum(values, max(least, thresholds.LEAST_CURVATURE * self.rest))
        distances = np.abs(np.log(values / self.rest))
        order = np.argsort(-distances)[: self._capacity]
        order = order[distances[order] > thresholds.WORTH_KEEPING]
        mix = rotation.T[order] @ basis
        self._values, self._vectors, self._images = values[order], mix @ vectors, mix @ images
        self._masked = None
        self.set_shift(self.shift)

    def _on(self, nodes: Mask) -> tuple[Array, Array]:
        """P⁻¹ on ``nodes`` of each P qᵢ, and the products of the two."""
        if not self._space.any(nodes != self._metric.free):
            return self._vectors, np.eye(len(self._values))
        if self._masked is None or self._space.any(nodes != self._masked[0]):
            inverses = self._metric.solve(self._images, nodes)
            self._masked = nodes, inverses, self._space.products(self._images, inverses)
        return self._masked[1:]


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def orthonormalising(gram: Array, least: float) -> Array:
    """Rows that combine vectors with this Gram matrix into an orthonormal basis of their span."""
    scale = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(_symmetric(gram) * scale * scale[:, None])
    kept = values > least * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale
