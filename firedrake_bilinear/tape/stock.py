"""Running a functional through pyadjoint itself, guarded against its known faults."""

from __future__ import annotations

from collections.abc import Container, Iterable
from typing import Any

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import ReducedFunctional, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist

from ..control_space import is_real
from ..errors import EvaluationError, InputError
from .workspace import Work


class StockFunctional:
    """The user's ``rf``, with the methods that the optimiser expects of the fast tape."""

    def __init__(self, rf: Any, reason: str) -> None:
        self.rf, self.controls = rf, rf.controls
        self.description = f"stock tape, because {reason}"
        self.work = Work()
        self._local = getattr(rf, "local_reduced_functional", rf)
        self._tape = getattr(self._local, "tape", None)
        self._blocks = list(self._tape.get_blocks()) if self._tape else []
        self._accepted: Any = None
        self._current: Any = None
        self._has_adjoint = False
        #: Why ``hessian`` cannot be trusted, if it cannot.
        self.hessian_fault = None
        #: Whether this member of an ensemble is the one that prints and saves.
        self.is_leader = True
        if isinstance(rf, EnsembleReducedFunctional):
            self.hessian_fault = "an EnsembleReducedFunctional has no Hessian"
            self.is_leader = rf.ensemble.ensemble_comm.rank == 0
            if not rf.scatter_control:
                raise InputError(
                    "With scatter_control=False each ensemble member has controls of its own, "
                    "which is not supported. Share the controls, with scatter_control=True."
                )
        elif has_schedule(rf):
            self.hessian_fault = "a tape with a checkpoint schedule has no valid Hessian"
        self.unused_controls = self._inspect() if isinstance(self._local, ReducedFunctional) else []

    def __call__(self, values: Any) -> float:
        self.work.evaluations += 1
        self._current, self._has_adjoint = None, False
        invalidate_jacobians(self._blocks)
        try:
            with stop_annotating(), self._working_tape():
                value = float(self.rf(values))
        except fd.ConvergenceError as error:
            raise EvaluationError(" ".join(str(error).split())) from error
        self._current = self.controls.delist([v.copy(deepcopy=True) for v in Enlist(values)])
        return value

    def derivative(self) -> Any:
        self._return_to_point()
        with stop_annotating(), self._working_tape():
            derivative = self.rf.derivative()
        self._has_adjoint = True
        return derivative

    def hessian(self, direction: Any) -> Any:
        if not self._has_adjoint:
            self.derivative()
        self.work.hessian_actions += 1
        with stop_annotating(), self._working_tape():
            return self.rf.hessian(direction)

    def accept(self) -> None:
        self._accepted = self._current

    def restore(self) -> None:
        if self._current is not self._accepted:
            self._current, self._has_adjoint = None, False

    def refresh(self) -> None:
        self._accepted = self._current = None
        self.work = Work()

    def publish(self) -> None:
        self.restore()
        self._return_to_point()

    def set_accuracy(self, **allowed: float) -> None:
        """The stock tape solves to the user's tolerances."""

    def last_solve(self) -> tuple[Any, Any]:
        return None, None

    def release(self) -> None:
        """The stock tape owns its solvers."""

    def _return_to_point(self) -> None:
        if self._current is None and self._accepted is not None:
            self(self._accepted)
            self.accept()

    def _working_tape(self) -> Any:
        # Solver blocks read the replay count of the working tape, whichever tape they are on.
        return set_working_tape(self._tape)

    def _inspect(self) -> list[int]:
        """Refuse what the replay gets wrong, and return the controls that J ignores."""
        wanted = {self._local.functional.block_variable}
        needed = []
        for block in reversed(self._blocks):
            if wanted.intersection(block.get_outputs()):
                wanted.update(block.get_dependencies())
                needed.append(block)
        moved = {control.block_variable for control in self.controls}
        for block in reversed(needed):
            if moved.intersection(block.get_dependencies()):
                moved.update(block.get_outputs())
        refuse_wrong_replay(needed, {n: b for b in needed for n in b.get_outputs()}, moved)
        if self._local is not self.rf:
            return []  # another member of the ensemble may use them
        return [
            i for i, control in enumerate(self.controls) if control.block_variable not in wanted
        ]


def has_schedule(rf: Any) -> bool:
    return bool(getattr(getattr(rf, "tape", None), "_checkpoint_manager", None))


def invalidate_jacobians(blocks: Iterable[Any]) -> None:
    """Make solver objects reassemble constant Jacobians, which a failed replay leaves stale."""
    for block in blocks:
        solvers = getattr(block, "_ad_solvers", None)
        if solvers and solvers["forward_nlvs"]._problem._constant_jacobian:
            solvers["forward_nlvs"].invalidate_jacobian()
            solvers["update_adjoint"] = True


def refuse_wrong_replay(blocks: Iterable[Any], producer: dict[Any, Any], moved: Container) -> None:
    """Raise where these blocks' own methods would silently give a wrong number."""
    for block in blocks:
        for node in block.get_dependencies():
            if hasattr(block, "_ad_solvers") and isinstance(node.output, fd.DirichletBC):
                values = producer[node].get_dependencies() if node in producer else []
                if any(value in moved for value in values):
                    raise InputError(
                        "Firedrake replays a solver object with its old boundary values, and the "
                        "fast tape cannot take this solve over. Call solve() for it instead."
                    )
            if type(block).__name__ == "FunctionAssignBlock" and node in moved:
                target = block.get_outputs()[0].output.function_space()
                is_number = isinstance(node.output, float) or (
                    isinstance(node.output, fd.Function) and is_real(node.output.function_space())
                )
                if (
                    is_number
                    and block.expr is None
                    and target.comm.size > 1
                    and not is_real(target)
                ):
                    raise InputError(
                        "In parallel Firedrake gets the derivative of f.assign(number) wrong, and "
                        "the fast tape cannot take this tape over. Use f.interpolate(number)."
                    )
