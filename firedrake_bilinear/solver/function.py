"""Running the user's function, on a tape of its own or on none."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Control, stop_annotating
from pyadjoint.enlisting import Enlist

from firedrake_bilinear.arrays import FIELDS
from firedrake_bilinear.controls.bounds import read_bounds
from firedrake_bilinear.controls.problem import bounds_for_each
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import InputError, OptimisationError
from firedrake_bilinear.ranks import PATIENCE, is_stranded, together
from firedrake_bilinear.solver.constraints import Constraint, flattened
from firedrake_bilinear.tape import UNSUPPORTED, ModelTape, functional_like, line_of_user


class Outcome(NamedTuple):
    """What a run returned. ``rf`` is its reduced functional, if it was taped."""

    value: float
    constraints: list[Any]
    rf: Any = None

    @property
    def taped_constraints(self) -> list[Constraint]:
        """Without those of pyadjoint's kinds, which compute their own values."""
        return [given for given in self.constraints if isinstance(given, Constraint)]

    def functional(self) -> Any:
        if self.rf is None:
            raise InputError(
                "The model returns a plain float, which is not on the tape. Return what assemble() "
                "gives, or arithmetic on that, and do not call float()."
            )
        return self.rf


class Model:
    """``function`` takes the controls, and returns J, or J and its constraints.

    If the solver's tape ``is_private``, it was made from the function and can be made again.
    Such a tape gets the ``other_constraints`` besides.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        is_private: bool = False,
        other_constraints: Any = None,
    ) -> None:
        if not callable(function) or isinstance(function, ufl.core.expr.Expr | ufl.BaseForm):
            raise InputError(f"model must be a function from the controls to J, not {function!r}.")
        self._function, self.is_private = function, is_private
        self.other_constraints = flattened(other_constraints)
        if any(isinstance(constraint, Constraint) for constraint in self.other_constraints):
            raise InputError(
                "A Constraint belongs to the run that made it. Make it inside the model, and "
                "return J, [constraint]."
            )
        self.runs = 0
        #: How long a rank that fails in a run waits for the others to finish theirs.
        self.patience = PATIENCE

    def run(self, controls: Any, comm: Any) -> Outcome:
        """Untaped. The function may still switch annotation on, or mark its time steps."""
        tape = ModelTape()
        try:
            return self._call(controls, tape, False, comm)
        finally:
            tape.withdraw()

    @contextmanager
    def taped(
        self, controls: Any, comm: Any, like: Any = None, tape: ModelTape | None = None
    ) -> Iterator[Outcome]:
        """The tape must be read inside this context. ``like`` is a functional to take after."""
        tape, listed = tape or ModelTape(), Enlist(controls)
        try:
            for control in listed:
                tape.adopt(control)
                tape.note_mesh_of(control)
            handles = listed.delist([Control(control) for control in listed])
            with stop_annotating():
                spare = listed.delist([copy.deepcopy(control) for control in listed])
            try:
                value, constraints, _ = self._call(controls, tape, True, comm)
            except UNSUPPORTED as error:
                raise self._explained(error, spare, comm) from error
            rf = (
                functional_like(like, value, handles, tape) if isinstance(value, AdjFloat) else None
            )
            yield Outcome(value, constraints, rf)
        finally:
            tape.withdraw()

    def _explained(self, error: Exception, controls: Any, comm: Any) -> Exception:
        """If the function runs without a tape, the fault is that of Firedrake's annotation."""
        if isinstance(error, OptimisationError | fd.ConvergenceError) or is_stranded(error):
            raise error
        try:
            self.run(controls, comm)
        except UNSUPPORTED:
            raise error from None
        return InputError(
            f"The model runs, but Firedrake cannot tape {line_of_user(error)} ({error!r}). It "
            "tapes no assembled matrix, so give solve() or a LinearVariationalSolver the forms. A "
            "Constant takes a float, as in t.assign(float(t) + dt), or else use a Function in "
            'FunctionSpace(mesh, "R", 0).'
        )

    def _call(self, controls: Any, tape: ModelTape, annotate: bool, comm: Any) -> Outcome:
        self.runs += 1
        with together(comm, self.patience), tape.recording(annotate):
            returned = self._function(list(controls) if isinstance(controls, list) else controls)
            is_pair = isinstance(returned, tuple | list) and len(returned) == 2
            value, constraints = returned if is_pair else (returned, None)
            if not isinstance(value, Real):
                hint = " Write assemble(form)." if isinstance(value, ufl.Form) else ""
                raise InputError(
                    "The model must return J as a number, or J and a list of Constraint, and not "
                    f"a {type(value).__name__}.{hint}"
                )
        return Outcome(value, flattened(constraints))  # type: ignore[arg-type]


def starting_controls(start: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Copies of ``start``, within the bounds where the model makes sense, and their ranks."""
    listed = Enlist(list(start) if isinstance(start, tuple) else start)
    if not listed or not all(isinstance(value, (*FIELDS, Real)) for value in listed):
        raise InputError(
            "With a model as a function, give start=: a Function, a number, or a list of those. "
            'For a number in a form, use a Function in FunctionSpace(mesh, "R", 0).'
        )
    values: Sequence[Any] = [v if isinstance(v, FIELDS) else AdjFloat(float(v)) for v in listed]
    with stop_annotating():
        space = ControlSpace(values, [None] * len(values), fd.COMM_SELF)
        u = space.read(values)
        if space.any(~np.isfinite(u)):
            raise InputError("The starting control is not finite.")
        u = np.clip(u, *read_bounds(space, *bounds_for_each(listed, lower, upper)))
        return listed.delist(space.functions(u)), space.comm
