"""Testing a derivative against differences of the value, for one step or for a whole tape."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError
from firedrake_bilinear.tape.history.operands import describe
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import numerical_failures

#: Relative errors of a slope from which it is in doubt, and from which it is plainly wrong.
DOUBTFUL, WRONG = 1e-5, 5e-3
#: Solvers with a looser tolerance than this have inexact derivatives by the user's own choice.
LOOSE = 1e-6


def slope_error(
    inputs: Sequence[Variable],
    value: Callable[[], float],
    gradient: Callable[[], Sequence[Array | None]],
    comm: Any,
    shift: float,
) -> float:
    """The relative error of ``gradient`` along a direction of ascent, or 0 if that cannot be told.

    The test is made ``shift`` away from the values of ``inputs``, which are put back.
    """
    original = [variable.value for variable in inputs]
    sizes = [comm.allreduce(np.abs(x).max(initial=0.0), MPI.MAX) or 1.0 for x in original]
    centre = [
        x + shift * size * scatter(v, 0) for v, x, size in zip(inputs, original, sizes, strict=True)
    ]

    def value_at(step: float, directions: Sequence[Array]) -> float:
        for variable, x, direction in zip(inputs, centre, directions, strict=True):
            variable.value = x + step * direction
        return value()

    try:
        with numerical_failures(), np.errstate(all="ignore"):
            level = abs(value_at(0.0, centre))
            slopes = [
                np.zeros(v.size) if g is None else g
                for v, g in zip(inputs, gradient(), strict=True)
            ]
            directions = [
                np.where(g < 0, -size, size) * scatter(v, 1)
                for v, g, size in zip(inputs, slopes, sizes, strict=True)
            ]
            claimed = sum(
                v.total(g * d) for v, g, d in zip(inputs, slopes, directions, strict=True)
            )
            found = []
            for h in (1e-3, 1e-4):
                found.append((value_at(h, directions) - value_at(-h, directions)) / (2 * h))
                gap, size = abs(found[-1] - claimed), max(abs(found[-1]), abs(claimed))
                if not gap > DOUBTFUL * size + 1e-12 * level / h:
                    return 0.0
        # Differences that disagree among themselves show only noise.
        return gap / size if abs(found[0] - found[1]) < 0.1 * gap else 0.0
    except EvaluationError:
        return 0.0
    finally:
        for variable, x in zip(inputs, original, strict=True):
            variable.value = x


def step_error(step: Step, comm: Any, shift: float, held: Container[Variable] = ()) -> float:
    """That of the step's adjoint, by its inputs but the ``held`` ones. Its outputs are put back."""
    moving = list(dict.fromkeys(step.inputs[i] for i in step.active))
    inputs = [variable for variable in moving if variable not in held]
    outputs = [variable for variable in step.outputs if variable.is_numeric]
    kept = [(v, v.value, v.adjoint) for v in (*moving, *outputs)]

    def value() -> float:
        step.forward()
        return sum(variable.total(variable.value * scatter(variable, 2)) for variable in outputs)

    def gradient() -> list[Array | None]:
        for variable in inputs:
            variable.adjoint = None
        for variable in outputs:
            variable.adjoint = scatter(variable, 2)
        step.adjoint()
        return [variable.adjoint for variable in inputs]

    try:
        return slope_error(inputs, value, gradient, comm, shift)
    finally:
        for variable, x, adjoint in kept:
            variable.value, variable.adjoint = x, adjoint


def one_of_each(steps: Iterable[Step]) -> list[Step]:
    """Of the steps that a control moves, the last of each operation in the script."""

    def operation(step: Step) -> tuple[Any, ...]:
        forms = (getattr(step.block, name, None) for name in ("form", "lhs", "rhs"))
        shapes = (f.signature() if isinstance(f, ufl.Form) else type(f) for f in forms)
        return type(step), type(step.block), step.active, *shapes

    return list({operation(step): step for step in steps if step.active}.values())


def wrong_derivative(block: Any, error: float) -> str:
    return (
        f"the derivative is wrong at {describe(block)}: it differs from differences of the value "
        f"by {error:.2%}. Look for a fault in a block of your own, or for abs, max or conditional "
        "at a kink. Otherwise write the operation as one plain form, with dx(degree=...)"
    )


def scatter(variable: Variable, seed: int) -> Array:
    """Entries between ½ and 1. Those that every rank repeats are the same on all."""
    values = np.random.default_rng(seed).uniform(0.5, 1, variable.size)
    for part in variable.layout.repeated if variable.layout else ():
        values[part] = 0.6 + 0.1 * seed
    return values
