"""One constraint, as it stood at the line of the model that made it."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, annotate_tape
from pyadjoint.optimization import constraints as stock

from firedrake_bilinear.controls.elements import is_bernstein, is_nodal
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape import Observation

from .limit import Limit


class Constraint(stock.Constraint):
    """lower ≤ ``quantity`` ≤ upper, for a number or a Function that the tape has computed.

    A Function is constrained at its nodes, as it stands when the constraint is made. A limit is
    anything that a bound may be, and may depend on a control. Equal limits make an equality.
    """

    def __init__(self, quantity: Any, lower: Any = None, upper: Any = None) -> None:
        if isinstance(quantity, float) and not (isinstance(quantity, AdjFloat) or annotate_tape()):
            quantity = AdjFloat(quantity)  # the model runs untaped, to be verified or plotted
        _check_quantity(quantity)
        if lower is None and upper is None:
            raise InputError("A Constraint needs a lower limit, an upper one, or both.")
        self.quantity, self.observation = quantity, Observation(quantity)
        self.observation.save()
        self.limits = [Limit(lower, self.observation)] * 2
        if upper is not lower:
            self.upper = upper

    @property
    def lower(self) -> Any:
        return self.limits[0].given

    @lower.setter
    def lower(self, limit: Any) -> None:
        self.limits[0] = Limit(limit, self.observation)

    @property
    def upper(self) -> Any:
        return self.limits[1].given

    @upper.setter
    def upper(self, limit: Any) -> None:
        self.limits[1] = Limit(limit, self.observation)


def _check_quantity(quantity: Any) -> None:
    if isinstance(quantity, ufl.Form):
        raise InputError("A Constraint takes a number and not a form: write assemble(form).")
    if isinstance(quantity, ufl.core.expr.Expr) and not isinstance(quantity, fd.Function):
        raise InputError("A Constraint takes a Function: interpolate the expression into one.")
    if not isinstance(quantity, AdjFloat | fd.Function):
        raise InputError(
            f"A Constraint takes a taped number or a Function, and this {type(quantity).__name__} "
            "is not on the tape. Compute it with annotation on, and do not call float()."
        )
    if isinstance(quantity, fd.Function) and not all(
        is_nodal(V) or is_bernstein(V) for V in quantity.function_space()
    ):
        raise InputError(
            f"The entries of {quantity.name()!r} are not values, so they cannot be limited. "
            "Interpolate it into a Lagrange space."
        )
