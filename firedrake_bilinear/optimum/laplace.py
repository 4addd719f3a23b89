"""H⁻¹ as the prior's covariance plus a correction of low rank, from Lanczos's method.

With the rows of V orthonormal in R, and T = V H Vᵀ,

    H⁻¹ ≈ (R⁻¹ − VᵀV) + Vᵀ T⁻¹ V.

The rows that span the active constraints' normals are in the first term only.
"""

from __future__ import annotations

import math
from collections import deque
from functools import cached_property

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import OptimisationError
from firedrake_bilinear.newton.bounds.quasi_newton import Pair, orthonormalising
from firedrake_bilinear.newton.constraints.jacobian import Jacobian
from firedrake_bilinear.newton.constraints.problem import ConstrainedProblem

from .kkt import NO_ROOM, NOT_DEFINITE, Optimum, conjugate_pair
from .prior import Prior, choose_prior


class Laplace:
    """``error`` is the largest relative error of a node's variance that was seen at the end."""

    #: The variance has settled when so many steps have changed it by less than the tolerance.
    window = 6
    #: Nodes at which it is then held against the Hessian itself, for one action each.
    probes = 4
    #: Samples of the prior that give the variance roughly, to measure its changes by.
    rough_samples = 16
    #: The operations that its exact variance may cost, and the samples that stand in beyond that.
    affordable, samples = 2e11, 1024
    #: Curvature below this share of the prior's, or the second of the largest, counts as none.
    flat = (1e-7, 1e-14)

    def __init__(self, optimum: Optimum, tolerance: float) -> None:
        self._space, self._hessian = optimum.space, optimum.problem.objective.hessian
        self.prior = choose_prior(optimum)
        self._rng = np.random.default_rng(0)
        self._basis = _Basis(self.prior, _normals(optimum))
        self._rough = self._basis.deflated(self.prior.samples(self._rng, self.rough_samples))
        self._curvatures, self._rotation = np.zeros(0), np.zeros((0, 0))
        self._projected = np.zeros((0, 0))  # T
        self._informed = np.zeros(self._space.size)  # the diagonal of Vᵀ T⁻¹ V
        self.error = self._grow(tolerance, max(3 * optimum.rank, 2 * self.window))
        self.is_exact = self.prior.cost_of_variance <= self.affordable
        del self._rough

    @property
    def eigenvalues(self) -> Array:
        """Of R⁻¹(H − R), the largest first."""
        return self._curvatures[::-1] - 1

    def covariance(self, gradient: Array) -> Array:
        basis = self._basis
        return basis.response(gradient)[0] + self._corrected(
            self._space.products(basis.informed, gradient), -1.0
        )

    def sample(self, rng: np.random.Generator) -> Array:
        draw = self.prior.samples(rng, 1)
        weights = self._space.products(self._basis.images, draw[0])[self._basis.fixed :]
        return self._basis.deflated(draw)[0] + self._corrected(weights, -0.5)

    @cached_property
    def variance(self) -> tuple[Array, float]:
        """At each node, with the largest relative standard error that sampling has left."""
        prior, basis, informed = self.prior, self._basis, self._informed
        if self.is_exact:
            return np.maximum(prior.variance() - _squares(basis.vectors), 0) + informed, 0.0
        rounds = range(self.samples // prior.batch)
        draws = (basis.deflated(prior.samples(self._rng, prior.batch)) for _ in rounds)
        rest = sum(map(_squares, draws), 0 * informed) / (count := len(rounds) * prior.batch)
        share = self._space.max(_ratio(rest, rest + informed))
        return rest + informed, share * math.sqrt(2 / count)

    def variance_along(self, gradient: Array, optimum: Optimum) -> float:
        """⟨g, H⁻¹g⟩, by conjugate gradients. Its error is the square of theirs."""
        space, total, pairs = self._space, 0.0, list[Pair]()
        scale = space.dot(gradient, self.prior.covariance(gradient))
        for _ in range(optimum.max_actions):
            d = self.covariance(gradient)
            if space.dot(gradient, d) <= max(1e-9 * total, 1e-24 * scale):
                return total
            d, action = conjugate_pair(space.dot, self._hessian, d, pairs)
            length = space.dot(gradient, d)
            total, gradient = total + length**2, gradient - length * action
            del pairs[: -optimum.rank]
        raise OptimisationError(NOT_DEFINITE)

    def _grow(self, tolerance: float, room: int) -> float:
        """Add directions until the probes agree, or the ``room`` is full. Return the error."""
        space, basis = self._space, self._basis
        steps = deque[Array](maxlen=self.window)
        pending, seed, wait = [space.noise()], 0, self.window
        while True:
            found = basis.next_direction(pending)
            if found is None:  # a repeated eigenvalue hides the rest from one Krylov space
                seed += 1
                found = basis.next_direction(pending := [space.noise(seed)])
            if found is None:
                return 0.0
            before = self._informed
            pending.append(self._add(*found))
            steps.append(self._informed - before - found[0] ** 2)
            variance = _squares(self._rough) / len(self._rough) + self._informed
            changes = _ratio(abs(np.sum(steps, axis=0)), variance)
            is_full, wait = len(self._curvatures) >= room, wait - 1
            if is_full or (wait <= 0 and space.max(changes) <= tolerance):
                probes = map(self._probe, self._suspects(changes, variance))
                error, residual = max(probes, key=lambda probe: probe[0])
                if is_full or error <= tolerance / 2:
                    return max(error, space.max(changes))
                pending.append(residual)
                wait = max(self.window, len(self._curvatures) // 8)

    def _add(self, vector: Array, image: Array) -> Array:
        """Return the Hessian's action on the new direction."""
        basis, action = self._basis, self._hessian(vector)
        basis.append(vector, image)
        self._rough = self._rough - np.outer(self._space.products(self._rough, image), vector)
        self._projected = np.pad(self._projected, (0, 1))
        self._projected[-1] = self._projected[:, -1] = self._space.products(basis.informed, action)
        self._curvatures, self._rotation = np.linalg.eigh(self._projected)
        if not self._curvatures[0] > max(self.flat[0], self.flat[1] * self._curvatures[-1]):
            raise OptimisationError(NOT_DEFINITE)
        # A new row of T's Cholesky factor adds one term to the variance.
        column = self._rotation @ (self._rotation[-1] / self._curvatures)
        self._informed = self._informed + (column @ basis.informed) ** 2 / column[-1]
        return action

    def _corrected(self, weights: Array, power: float) -> Array:
        """Vᵀ T^``power`` ``weights``."""
        rotation = self._rotation
        return rotation @ (self._curvatures**power * (weights @ rotation)) @ self._basis.informed

    def _suspects(self, changes: Array, variance: Array) -> list[Array]:
        """The gradients of single nodes' values: where it changed most, and some at random."""
        space, seed = self._space, len(self._curvatures)
        scores = [changes, *(2 + space.noise(seed + i) for i in range(1, self.probes))]
        found = []
        for score in (np.where(variance > 0, score, -1.0) for score in scores):
            best = space.comm.allgather(score.max(initial=-1.0))
            unit = np.zeros(space.size)
            if space.comm.rank == np.argmax(best) and space.size:
                unit[np.argmax(score)] = 1
            found.append(space.riesz(unit))
        return found

    def _probe(self, gradient: Array) -> tuple[float, Array]:
        """With c = C g and r = g − H c, ⟨g, H⁻¹g⟩ is ⟨g + r, c⟩ + ⟨r, H⁻¹r⟩."""
        space, c = self._space, self.covariance(gradient)
        residual, variance = gradient - self._hessian(c), space.dot(gradient, c)
        gap = space.dot(residual, c) + space.dot(residual, self.covariance(residual))
        # A node that the constraints hold has no variance, and so no relative error.
        is_free = variance > 1e-14 * space.dot(gradient, self.prior.covariance(gradient))
        return abs(gap) / variance if is_free else 0.0, residual


class _Basis:
    """``vectors`` are orthonormal in R, and R takes them to ``images``.

    The first ``fixed`` of them span the responses to the gradients ``normals``.
    """

    #: The share of a direction's length, in R, below which it counts as within the basis.
    dependent = 1e-7

    def __init__(self, prior: Prior, normals: Array) -> None:
        self._prior, self._space = prior, prior.space
        responses = prior.covariance(normals) if len(normals) else normals
        for _ in range(2 if len(normals) else 0):
            mix = orthonormalising(self._space.products(normals, responses))
            normals, responses = mix @ normals, mix @ responses
        self._rows = np.array([responses, normals * prior.nodes])
        self.fixed = self._count = len(normals)

    @property
    def vectors(self) -> Array:
        return self._rows[0, : self._count]

    @property
    def images(self) -> Array:
        return self._rows[1, : self._count]

    @property
    def informed(self) -> Array:
        return self.vectors[self.fixed :]

    def append(self, vector: Array, image: Array) -> None:
        if self._count == self._rows.shape[1]:
            self._rows = np.pad(self._rows, ((0, 0), (0, 16 + self._count // 4), (0, 0)))
        self._rows[:, self._count] = vector, image
        self._count += 1

    def deflated(self, rows: Array) -> Array:
        return rows - self._space.products(rows, self.images) @ self.vectors

    def response(self, gradient: Array) -> tuple[Array, Array]:
        """(R⁻¹ − VᵀV) g and its image. Twice, for R⁻¹ may magnify what is to be taken out."""
        image = gradient * self._prior.nodes
        image = image - self._space.products(self.vectors, image) @ self.images
        vector = self._prior.covariance(image)
        weights = self._space.products(self.images, vector)
        return vector - weights @ self.vectors, image - weights @ self.images

    def next_direction(self, pending: list[Array]) -> Pair | None:
        """Take the first gradient off ``pending`` that leads out of the basis."""
        space = self._space
        while pending:
            gradient = pending.pop(0)
            vector, image = self.response(gradient)
            square, within = space.dot(vector, image), space.products(self.vectors, gradient)
            if square > 0 and square > self.dependent**2 * (within @ within):
                vector, image = self.response(image / math.sqrt(square))
                if (square := space.dot(vector, image)) > 0.25:
                    return vector / math.sqrt(square), image / math.sqrt(square)
        return None


def _normals(optimum: Optimum) -> Array:
    problem = optimum.problem
    if not isinstance(problem, ConstrainedProblem):
        return np.zeros((0, optimum.space.size))
    if not problem.has_room(optimum.held):
        raise OptimisationError(NO_ROOM)
    jacobian = Jacobian(problem.objective)
    jacobian.fetch(optimum.held)
    return jacobian.rows


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)


def _ratio(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
