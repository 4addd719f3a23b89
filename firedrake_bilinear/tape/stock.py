"""Running a functional through pyadjoint itself, guarded against its known faults."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import ReducedFunctional, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist

from firedrake_bilinear.errors import InputError

from .read.hazards import refuse_wrong_replay
from .read.timeline import blocks_leading_to, blocks_moved_by
from .replay.block_step import invalidate_jacobians
from .solve.failures import numerical_failures
from .solve.workspace import Work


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
        with self._sweep():
            invalidate_jacobians(self._blocks)
            value = float(self.rf(values))
        self._current = self.controls.delist([v.copy(deepcopy=True) for v in Enlist(values)])
        return value

    def derivative(self) -> Any:
        self._return_to_point()
        with self._sweep():
            derivative = self.rf.derivative()
        self._has_adjoint = True
        return derivative

    def hessian(self, direction: Any) -> Any:
        if not self._has_adjoint:
            self.derivative()
        self.work.hessian_actions += 1
        with self._sweep():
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
        with self._sweep():
            invalidate_jacobians(self._blocks)

    def set_accuracy(self, **allowed: Any) -> None:
        """The stock tape solves to the user's tolerances."""

    def last_solve(self) -> tuple[Any, Any]:
        return None, None

    def release(self) -> None:
        """The stock tape owns its solvers."""

    def _return_to_point(self) -> None:
        if self._current is None and self._accepted is not None:
            self(self._accepted)
            self.accept()

    @contextmanager
    def _sweep(self) -> Iterator[None]:
        # Solver blocks read the replay count of the working tape, whichever tape they are on.
        with stop_annotating(), set_working_tape(self._tape), numerical_failures():
            yield

    def _inspect(self) -> list[int]:
        """Refuse what the replay gets wrong, and return the controls that J ignores."""
        functional = self._local.functional.block_variable
        needed = blocks_leading_to(self._blocks, functional)
        wanted = {functional, *(node for block in needed for node in block.get_dependencies())}
        controls = [control.block_variable for control in self.controls]
        moved = {
            *controls,
            *(n for b in blocks_moved_by(needed, controls) for n in b.get_outputs()),
        }
        refuse_wrong_replay(needed, {n: b for b in needed for n in b.get_outputs()}, moved)
        if self._local is not self.rf:
            return []  # another member of the ensemble may use them
        return [i for i, control in enumerate(controls) if control not in wanted]


def has_schedule(rf: Any) -> bool:
    return bool(getattr(getattr(rf, "tape", None), "_checkpoint_manager", None))
