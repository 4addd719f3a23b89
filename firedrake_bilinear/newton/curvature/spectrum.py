"""Eigenvalues of the Hessian from its actions alone: the smallest, and the typical one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.arrays import Array, is_real
from firedrake_bilinear.controls.space import NO_LIMIT, ControlSpace
from firedrake_bilinear.newton.objective import Objective

#: The Lanczos basis restarts at the first size, keeping that many Ritz vectors as the second.
BASIS = (40, 10)
#: Estimates of ν that differ by this factor are made again, at most that often, and while
#: the logarithm of their change falls to that share.
UNLIKE, REBALANCINGS, CONTRACTION = 1e4, 8, 0.75
#: Of the dearest field's. A slope that gives less is rounding.
LEAST_COST = 1e-12


@dataclass(frozen=True)
class Ritz:
    values: Array  # ascending
    weights: Array  # the share of the starting vector in each, until the first restart
    vector: Array  # of the smallest value
    error: float  # an eigenvalue lies this close to the smallest value


def lanczos(
    apply: Callable[[Array], Array],
    start: Array,
    space: ControlSpace,
    precondition: Callable[[Array], Array] | None = None,
) -> Iterator[Ritz]:
    """Thick-restart Lanczos in the lumped inner product: one action for each item.

    With ``precondition`` it is Davidson's method, which a stiff operator needs.
    """
    basis, images = np.empty((2, BASIS[0], space.size))
    projection = np.zeros((BASIS[0], BASIS[0]))
    size, v = 0, start

    def products(vector: Array) -> Array:
        return np.asarray(space.comm.allreduce(basis[:size] @ (space.mass * vector)))

    while True:
        v = precondition(v) if precondition else v
        length = space.norm(v)
        for _ in range(2):
            v = v - products(v) @ basis[:size]
        if size and space.norm(v) <= 1e-8 * length:  # the whole subspace has been seen
            return
        basis[size] = v / space.norm(v)
        images[size] = apply(basis[size])
        size += 1
        projection[size - 1, :size] = projection[:size, size - 1] = products(images[size - 1])
        values, vectors = np.linalg.eigh(projection[:size, :size])
        smallest = vectors[:, 0] @ basis[:size]
        v = vectors[:, 0] @ images[:size] - values[0] * smallest
        yield Ritz(values, vectors[0] ** 2, smallest, space.norm(v))
        if space.norm(v - products(v) @ basis[:size]) <= 1e-14 * np.abs(values).max():
            return
        if size == BASIS[0]:
            size = BASIS[1]
            basis[:size], images[:size] = vectors[:, :size].T @ basis, vectors[:, :size].T @ images
            projection[:size, :size] = np.diag(values[:size])


def smallest_eigenpair(
    objective: Objective,
    restrict: Callable[[Array], Array],
    precondition: Callable[[Array], Array] | None,
    max_actions: int = 1000,
) -> Ritz | None:
    """Of the Hessian on the subspace that ``restrict`` projects onto, unless that is empty."""
    space = objective.space
    noise = white(space, space.noise())
    if space.norm(start := restrict(restrict(noise))) <= 1e-10 * space.norm(noise):
        return None
    # Rounding leaves the subspace, where the restricted H is zero, and Lanczos would find that.
    improve = (lambda v: restrict(precondition(v))) if precondition else restrict
    steps = lanczos(lambda v: restrict(objective.hessian(v)), start, space, improve)
    for count, ritz in enumerate(islice(steps, max_actions), 1):
        # A rough vector is nearly an eigenvector for ν, so a small error means little at first.
        if count >= 20 and ritz.error <= 1e-4 * abs(ritz.values[0]) + 1e-11 * abs(ritz.values[-1]):
            break
    return ritz


class Floor(NamedTuple):
    tikhonov: list[float]  # for each field
    spread: float = 1.0  # the largest eigenvalue that was seen, over ν
    guessed: Sequence[int] = ()  # the fields that showed neither a curvature nor a size
    is_flat: bool = True  # whether a rough vector met little else than ν


def estimate_tikhonov(objective: Objective) -> Floor:
    """The Hessian is ν plus a smoothing operator, so rough vectors see only ν."""
    space, box = objective.space, objective.box
    u, gradient = objective.centre, objective.centre_gradient
    probe = white(space, np.where(space.noise() < 0, -1.0, 1.0)) * (box.lower < box.upper)
    # With equal weights, the images of numbers may cancel.
    probe *= 1 + space.spread_fields([is_real(f.space) for f in space.fields]) * space.noise(1) / 2
    objective.functional.set_accuracy(hessian=1e-2)  # ν itself passes through no solve
    image = objective.hessian(probe) * (probe != 0)
    probe = probe * (image != 0)
    sizes, images = (space.sum_by_field(space.mass * v**2) for v in (probe, image))
    units = space.max_by_field(space.magnitude(u, box.upper - box.lower))
    squares = space.sum_by_field(space.mass) * np.where(units > 0, units, 1.0) ** 2
    widths = space.max_by_field(box.upper - box.lower)
    has_size = (space.max_by_field(abs(u)) > 0) | (widths < NO_LIMIT / 2)
    guessed = np.flatnonzero((images == 0) & ~has_size).tolist()
    if not images.any():  # J is linear here, so let a gradient step be as long as the control
        gain = space.dot(np.abs(gradient) + box.l1_weight, space.spread_fields(units)) or 1.0
        return Floor((gain / squares).tolist(), 1.0, guessed)
    estimates = np.sqrt(images / np.where(sizes > 0, sizes, 1))
    if not images.all():
        # A field with no curvature costs as much, at its own size, as the dearest of the others.
        # But a cost far above what J's slope gives such fields would hide that slope.
        dearest = np.max(estimates * squares)
        slopes = space.sum_by_field(space.mass * abs(objective.gradient_of_cost())) * units
        cost = np.clip(slopes[images == 0].max() or dearest, LEAST_COST * dearest, dearest)
        estimates = np.where(images > 0, estimates, cost / squares)
    change = np.inf
    for _ in range(REBALANCINGS if estimates.max() > UNLIKE * estimates.min() else 0):
        # Fields in unlike units drown each other's images, until the probe allows for that.
        scale = space.spread_fields(estimates) ** -0.5
        image = objective.hessian(scale * probe) * (probe != 0) / scale
        images = space.sum_by_field(space.mass * image**2)
        new = np.where(images > 0, np.sqrt(images / np.where(sizes > 0, sizes, 1)), estimates)
        change, before = np.abs(np.log2(new / estimates)).max(), change
        # If H only couples two fields, it fixes the product of their ν, and their ratio drifts.
        if change > CONTRACTION * before:
            break
        estimates = new
        if change < 1:
            break
    nu = space.spread_fields(estimates)
    if space.norm(image / nu - probe) <= 0.5 * space.norm(probe):
        return Floor(estimates.tolist(), 1.0, guessed)

    # A few large eigenvalues dominate the image. The median of the spectrum ignores them.
    scale = (probe != 0) / np.sqrt(nu)
    *_, ritz = islice(lanczos(lambda v: scale * objective.hessian(scale * v), probe, space), 8)
    order = np.argsort(np.abs(ritz.values))
    magnitudes = np.abs(ritz.values[order])
    median = magnitudes[np.searchsorted(np.cumsum(ritz.weights[order]), 0.5)]
    correction = max(median, 1e-6 * magnitudes[-1]) or 1.0
    return Floor((correction * estimates).tolist(), magnitudes[-1] / correction, guessed, False)


def white(space: ControlSpace, noise: Array) -> Array:
    """Give every node the same weight, however small its cells."""
    return space.riesz(noise * np.sqrt(space.mass))
