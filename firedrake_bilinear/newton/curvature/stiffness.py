"""A smoothness penalty that the tape does not show, found by what it does to a rough vector."""

from __future__ import annotations

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from firedrake_bilinear.arrays import Array, Mask, is_real
from firedrake_bilinear.controls.metric.given import GivenBlock
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, petsc_matrix
from firedrake_bilinear.newton.objective import Objective

from .metric_search import RoughProbe, operator_of

#: A fit may leave this share of the image, and the second of what a multiple of the mass leaves.
MISFIT, GAIN = 0.35, 0.6
#: Below this share of the image, the derivatives do too little to be worth a factorisation.
LEAST_SHARE = 0.7
#: The curvature of a constant is none below these shares of a wave's and of a rough vector's.
NULL, ROUNDING = 1e-10, 1e-15
#: Smooth vectors with less than this share of a rough one's curvature betray a penalty.
SOFT = 0.01


class Stiffness(NamedTuple):
    """``scale`` times A or A m⁻¹A, where A is the inner product ``block``."""

    block: GivenBlock
    is_squared: bool
    scale: float

    def rows(self, space: ControlSpace) -> Any:
        if not self.is_squared:
            return self.scale * self.block.rows
        inverse = sparse.diags_array(space.riesz(np.ones(space.size)), format="csr")
        inner, outer = (
            petsc_matrix(rows, space.size, space.comm)
            for rows in (on_the_diagonal(inverse, space.comm), self.block.rows)
        )
        return self.scale * owned_rows(inner.ptap(outer))


def fit_stiffness(
    block: GivenBlock, probe: RoughProbe, space: ControlSpace, free: Mask
) -> Stiffness | None:
    """With L = m⁻¹A, fit H's image by that of a + b L or a + b L². Neither takes an action."""
    apply, nodes = operator_of(block.rows, space), np.zeros(space.size, dtype=bool)
    nodes[block.entries] = free[block.entries]

    def roughened(v: Array) -> Array:
        return apply(v * nodes) * nodes

    # One more L on both sides takes out the model's part of H, which is large but smooth.
    powers = list(accumulate(range(4), lambda v, _: roughened(v), initial=probe.through(roughened)))
    rows = np.array([*powers, roughened(probe.image)])
    gram = space.products(rows, rows)
    lengths = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and lengths.all()):
        return None
    cosines = gram / np.outer(lengths, lengths)

    def fit(terms: list[int]) -> tuple[float, float]:
        """The squared misfit, and the last term's share."""
        shares = np.linalg.lstsq(cosines[np.ix_(terms, terms)], cosines[terms, -1])[0]
        return 1 - shares @ cosines[terms, -1], shares[-1]

    power = min((1, 2, 4), key=lambda power: fit([power])[0])
    if power > 2:  # a lower one would be far too stiff for smooth vectors
        return None
    misfit, share = fit([0, power])
    if share < LEAST_SHARE or misfit >= min(MISFIT**2, GAIN**2 * fit([0])[0]):
        return None
    return Stiffness(block, power == 2, float(min(share, 1) * lengths[-1] / lengths[power]))


def smooth_share(objective: Objective, nu: Array) -> float:
    """The least curvature of a constant over its field's ``nu``, if a wave is as far below that.

    Otherwise one. A constant alone may be a direction that the model hardly feels.
    """
    space, free = objective.space, objective.box.lower < objective.box.upper
    is_field = np.array([not is_real(field.space) for field in space.fields])
    scale = free * space.spread_fields(is_field / np.sqrt(nu))  # lest one drown the others

    def shares(v: Array) -> Array:
        new, old = (space.sum_by_field(space.mass * w**2) for w in (objective.hessian(v) * free, v))
        return np.sqrt(np.divide(new, old * nu**2, out=np.ones(len(nu)), where=new * old > 0))

    if not space.any(scale != 0):
        return 1.0
    objective.functional.set_accuracy(hessian=1e-12)
    if (constants := shares(scale)).min() >= SOFT:
        return 1.0
    waves = shares(scale * space.wave(0))
    found = np.where(constants > np.maximum(NULL * waves, ROUNDING), constants, waves)
    return float(found[np.maximum(constants, waves) < SOFT].min(initial=1.0))
