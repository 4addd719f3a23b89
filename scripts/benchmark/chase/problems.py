"""Inverse, constrained and wave problems, taped as a user would tape them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
)

from scripts.benchmark.cases import inversions, limited, transient
from scripts.benchmark.cases.limited import Limited
from scripts.benchmark.cases.taping import on_a_new_tape


def _wave(cells: int) -> Limited:
    model, speed, bounds = transient.wave(cells, 25 * cells // 4)
    return Limited(ReducedFunctional(model(speed), Control(speed)), *bounds, [])


def _on_a_square(build: Callable[[Any], Limited]) -> Callable[[int], Limited]:
    return lambda cells: build(fd.UnitSquareMesh(cells, cells))


PROBLEMS: dict[str, Callable[[int], Limited]] = {
    "bounded-conductivity": lambda cells: Limited(inversions.conductivity(cells), -0.3, 0.8, []),
    "unregularised": lambda cells: Limited(inversions.plume(cells), None, None, []),
    "budget": _on_a_square(limited.budget),
    "energy": _on_a_square(limited.energy),
    "ceiling": _on_a_square(limited.ceiling),
    "wave": _wave,
}


def record(name: str, cells: int) -> Limited:
    return on_a_new_tape(PROBLEMS[name], cells)
