"""Choosing a regulariser's weight: by the discrepancy principle, or at the L-curve's corner."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from firedrake_bilinear.errors import InputError, OptimisationError, WeightError
from firedrake_bilinear.solver.result import Result
from firedrake_bilinear.tape import Work

from .corner import find_corner
from .curve import Curve, PathPoint
from .discrepancy import meet_target
from .path import Path


@dataclass(frozen=True, repr=False, eq=False)
class WeightChoice:
    """The ``result`` at the chosen ``weight``. ``path`` has each point that was visited."""

    weight: float
    result: Result
    work: Work  # all of it
    path: list[PathPoint]

    def __repr__(self) -> str:
        rows = (
            f"{p.weight:12.6g}  {p.misfit:12.6g}  {p.regulariser:12.6g}"
            + "  chosen" * (p.weight == self.weight)
            for p in self.path
        )
        return "\n".join([f"{'weight':>12}  {'misfit':>12}  {'regulariser':>12}", *rows])


def choose_weight(solver: Any, weight: Any, misfit: Any, target: Any = None) -> WeightChoice:
    """The ``weight``, a ``Control``, at whose optimum the taped number ``misfit`` is ``target``.

    Without a target, it is the one at the corner of the L-curve. The tape is left there.
    Raises :class:`WeightError` if there is none, and then the tape keeps its weight.
    """
    if target is not None and not (isinstance(target, Real) and 0 < float(target) < math.inf):
        raise InputError(f"target must be a positive number, not {target!r}.")
    if misfit is None:
        raise InputError("choose_weight needs the misfit, a number on the tape.")
    curve = Curve(path := Path(solver, [weight], misfit, "misfit"))
    if len(set(path.space.team.world.allgather(target and float(target)))) > 1:
        raise InputError("The target differs between the ranks. Count the data of all of them.")
    with path.joint():  # a failure comes back to this result
        pass
    with path.undone_on_error():
        try:
            find_corner(curve) if target is None else meet_target(curve, float(target))
        except (InputError, WeightError):
            raise
        except OptimisationError as error:
            if not curve.points:
                raise
            reason = f"The search ended at the weight {curve.weight:.6g}: {error}"
            raise WeightError(reason, curve.points) from error
    return WeightChoice(curve.weight, path.run.result, path.work, curve.points)
