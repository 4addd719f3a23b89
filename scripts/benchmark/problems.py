"""The problems of the race, one for each class."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd

from .cases import bilinear, inversions, layouts, limited, shapes
from .cases.taping import Taped
from .scaling import Scaling, by_mass, by_stiffness


class Kind(Enum):
    """What limits the control."""

    NOTHING = auto()
    BOUNDS = auto()
    BOUNDS_AND_VOLUME = auto()  # one linear inequality
    EQUALITIES = auto()  # a few, not linear
    STATE = auto()  # at each node


class Problem(NamedTuple):
    """``scaling`` is the help that the peers get. It takes the controls."""

    tape: Callable[[int], Taped]
    cells: int  # along an edge
    kind: Kind
    scaling: Callable[[list[Any]], Scaling]
    #: The same problem as sparse matrices, from the control's space.
    by_hand: Callable[[Any], limited.SparseQP] | None = None


def _on_a_square(build: Callable[[Any], Taped]) -> Callable[[int], Taped]:
    return lambda cells: build(fd.UnitSquareMesh(cells, cells))


def _inversion(cells: int) -> Taped:
    return Taped(inversions.conductivity(cells))


def _layout(cells: int) -> Taped:
    rf, volume = layouts.diffuser(cells)
    return Taped(rf, 0.0, 1.0, [(volume, None, float(volume))])


_small_nu = partial(bilinear.square, nu=1e-4, bounds=(-1.9, 100))
_budget, _contact = _on_a_square(limited.budget), _on_a_square(limited.contact)

PROBLEMS = {
    "l2-cost": Problem(bilinear.square, 256, Kind.BOUNDS, by_mass(0.05)),
    "small-nu": Problem(_small_nu, 128, Kind.BOUNDS, by_mass(1e-2)),
    "3d": Problem(bilinear.cube, 36, Kind.BOUNDS, by_mass(0.05)),
    "inversion": Problem(_inversion, 128, Kind.NOTHING, by_stiffness(1e-5, 3e-3)),
    "time-loop": Problem(bilinear.transient, 64, Kind.BOUNDS, by_mass(0.05 / 20)),
    "budget": Problem(_budget, 128, Kind.BOUNDS_AND_VOLUME, by_mass(0.05)),
    "contact": Problem(_contact, 128, Kind.STATE, by_mass(1e-4), limited.contact_by_hand),
    "layout": Problem(_layout, 48, Kind.BOUNDS_AND_VOLUME, by_mass(100)),
    "shape": Problem(shapes.obstacle, 10, Kind.EQUALITIES, by_stiffness(10, 10, shapes.WALLS)),
}
