"""The example of the paper, in the discretisation that reproduces its tables."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from .bilinear import BilinearControlProblem


def example_data(mesh: Any) -> tuple[Any, Any]:
    """The source term and the target state, interpolated into P1.

    In 3D each has a further factor in x₃, like its factor in x₂.
    """
    x = fd.SpatialCoordinate(mesh)
    source, target = 100 * fd.sin(2 * fd.pi * x[0]), -16 * x[0] * (1 - x[0])
    for i in range(1, len(x)):
        source, target = source * fd.sin(fd.pi * x[i]), target * 4 * x[i] * (1 - x[i])
    space = fd.FunctionSpace(mesh, "CG", 1)
    with stop_annotating():
        return fd.Function(space).interpolate(source), fd.Function(space).interpolate(target)


def paper_example(
    mesh: Any, tikhonov: float = 0.05, lower: Any = -1.0, upper: Any = 1.0
) -> BilinearControlProblem:
    source, target = example_data(mesh)
    return BilinearControlProblem(
        mesh,
        nonlinearity=lambda x, y: y**3 * abs(y) + 2 * y - source,
        running_cost=lambda x, y: (y - target) ** 2 / 2,
        tikhonov=tikhonov,
        lower=lower,
        upper=upper,
    )
