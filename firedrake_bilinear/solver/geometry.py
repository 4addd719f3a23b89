"""Choosing the metric of a run: from the parameters, from the user, or from the tape."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from firedrake_bilinear.arrays import Array, is_real
from firedrake_bilinear.controls.elements import is_linear
from firedrake_bilinear.controls.metric.assembled import AssembledMetric, Indefinite
from firedrake_bilinear.controls.metric.base import Metric
from firedrake_bilinear.controls.metric.diagonal import DiagonalMetric
from firedrake_bilinear.controls.metric.given import GivenBlock, MatrixFreeMetric
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, petsc_matrix
from firedrake_bilinear.newton import thresholds
from firedrake_bilinear.newton.constrained.lagrangian import Lagrangian
from firedrake_bilinear.newton.curvature.metric_search import rough_ratios, with_estimated_mass
from firedrake_bilinear.newton.curvature.spectrum import estimate_tikhonov
from firedrake_bilinear.newton.iteration import Geometry
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.tape import UNSUPPORTED

from .parameters import Parameters

#: The share of the memory budget for past Hessian actions, and the vectors that each one takes.
MEMORY_SHARE, VECTORS_PER_DIRECTION = 0.25, 6
#: The gradients of constrained nodes get as much again.
VECTORS_PER_ROW = 4


def choose_geometry(
    objective: Objective,
    settings: Parameters,
    given: Sequence[GivenBlock],
    saved: list[float] | None,
) -> Geometry:
    """``saved`` is a checkpoint's ν, which spares its estimate."""
    size = objective.space.comm.allreduce(objective.space.size, MPI.MAX)
    room = MEMORY_SHARE * settings.memory_budget * 2**20 / (8 * size)
    rank = int(
        np.clip(room / VECTORS_PER_DIRECTION, thresholds.EARLY_ACTIONS, thresholds.MEMORY_RANK)
    )
    geometry = _measured(objective, settings, given, saved, rank)
    if isinstance(objective, Lagrangian):
        return replace(geometry, rank=rank, rows=int(room / VECTORS_PER_ROW))
    if objective.functional.recomputes and settings.algorithm != "paper":
        return replace(geometry, rank=rank)  # each action is worth remembering
    return geometry


def _measured(
    objective: Objective,
    settings: Parameters,
    given: Sequence[GivenBlock],
    saved: list[float] | None,
    rank: int,
) -> Geometry:
    space = objective.space
    if settings.tikhonov:
        return _diagonal(objective, [settings.tikhonov[field.control] for field in space.fields])
    regulariser = None if settings.algorithm == "paper" else objective.functional.regulariser()
    if given:
        return replace(_from_user(objective, given, regulariser), rank=rank)
    is_lumpable = not space.any(not all(is_linear(field.space) for field in space.fields))
    if regulariser and regulariser.has_matrix and (regulariser.is_stiff or not is_lumpable):
        with suppress(Indefinite, *UNSUPPORTED):  # the diagonal metric is slower, but as right
            return replace(_from_tape(objective, regulariser), rank=rank)
    has_fields = space.any(not all(is_real(field.space) for field in space.fields))
    if not regulariser or regulariser.exists or not has_fields:
        return _diagonal(objective, saved or estimate_tikhonov(objective).tikhonov)
    return replace(_unregularised(objective), rank=rank)


def _diagonal(objective: Objective, tikhonov: list[float]) -> Geometry:
    metric = DiagonalMetric(objective.space, objective.box, tikhonov)
    return Geometry(metric, metric)


def _unregularised(objective: Objective) -> Geometry:
    """Where the curvature has no floor, the gradient can only be small beside the largest."""
    tikhonov, spread = estimate_tikhonov(objective)
    geometry = _diagonal(objective, tikhonov)
    if spread < thresholds.ILL_POSED:
        return geometry
    gauge = DiagonalMetric(objective.space, objective.box, [spread * nu for nu in tikhonov])
    gauge.description = "the mass times the largest curvature, for J has no regulariser"
    return replace(geometry, gauge=gauge)


def _from_tape(objective: Objective, regulariser: Any) -> Geometry:
    rows = partial(_taped_rows, objective, regulariser)
    description = "the regulariser's Hessian, read from the tape, plus a multiple of the mass"
    return _assembled(objective, rows(), description, rows if regulariser.varies else None)


def _taped_rows(objective: Objective, regulariser: Any) -> Any:
    space = objective.space
    entries = [space.entries_of(control) for control in range(len(space.spaces))]
    return objective.sign * space.widened(regulariser.matrix(entries, space.size))


def _assembled(
    objective: Objective, rows: Any, description: str, reassemble: Any = None
) -> Geometry:
    def build(sigma: list[float]) -> Metric:
        space, box, work = objective.space, objective.box, objective.functional.work
        return AssembledMetric(space, box, sigma, rows, description, work, reassemble)

    metric, pairs = with_estimated_mass(objective, rows, build)
    return Geometry(metric, metric, pairs=pairs)


def _from_user(objective: Objective, given: Sequence[GivenBlock], regulariser: Any) -> Geometry:
    """Only the shape of a given metric counts. Its size is taken from the Hessian."""
    space, others = objective.space, np.ones(objective.space.size)

    def apply(v: Array) -> Array:
        dual = np.zeros(space.size)
        for block in given:
            dual[block.entries] = block.multiply(v[block.entries])
        return space.riesz(dual)

    ratios = rough_ratios(objective, apply)
    for block in given:
        block.scale, others[block.entries] = ratios[block.control], 0
    parts = [block.scale * block.rows for block in given if block.rows is not None]
    if len(given) < len(space.spaces) and regulariser and regulariser.has_matrix:
        keep = petsc_matrix(
            on_the_diagonal(sparse.diags_array(others, format="csr"), space.comm),
            space.size,
            space.comm,
        )
        parts.append(
            owned_rows(
                petsc_matrix(_taped_rows(objective, regulariser), space.size, space.comm).ptap(keep)
            )
        )
    description = "the given one, scaled to the Hessian"
    try:
        if parts:
            geometry = _assembled(
                objective,
                reduce(operator.add, parts),
                f"{description}, plus a multiple of the mass",
            )
        else:
            geometry = _diagonal(objective, estimate_tikhonov(objective).tikhonov)
    except Indefinite as error:
        raise InputError("The metric is not positive definite.") from error
    if matrix_free := [block for block in given if block.rows is None]:
        metric = MatrixFreeMetric(geometry.metric, matrix_free, description)
        return Geometry(metric, metric, pairs=geometry.pairs)
    return geometry
