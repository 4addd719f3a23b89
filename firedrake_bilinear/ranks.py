"""Keeping the ranks of a job in step: what one of them meets or decides, all do."""

from __future__ import annotations

import itertools
import math
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .errors import InputError, OptimisationError

T = TypeVar("T")

#: Seconds for which a rank with an error waits for the others, and for which it then outlives them.
PATIENCE, GRACE = 10.0, 5

#: The relative difference between the ranks' values of a number that rounding explains.
ROUNDING = 1e-10
RANK_LOCAL = (
    "An array such as .dat.data holds only one rank's entries, so what is computed from it needs "
    "an allreduce."
)

_CLOCK = itertools.count()
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


@dataclass(frozen=True)
class Team:
    """The ranks of a run. Without an ensemble there is one member, and ``world`` is ``comm``."""

    comm: Any  # those that share this rank's meshes
    world: Any  # all of them: decisions are agreed here
    #: This rank's counterpart in each member.
    members: Any = field(default_factory=lambda: MPI.COMM_SELF)
    shares_controls: bool = True

    @property
    def is_leader(self) -> bool:
        return bool(self.members.rank == 0)

    def any(self, flag: bool) -> bool:
        return bool(self.world.allreduce(flag, MPI.LOR))

    def first(self, value: T | None) -> T | None:
        """The value of the first rank that has one."""
        return next((given for given in self.world.allgather(value) if given is not None), None)

    def agreed(self, name: str, number: float) -> float:
        """The first rank's, unless they differ by more than rounding."""
        if self.world.size == 1:
            return number
        numbers = self.world.allgather(number)
        if not np.allclose(numbers, numbers[0], ROUNDING, 0, equal_nan=True):
            raise InputError(f"{name} differs between the ranks. {RANK_LOCAL}")
        return numbers[0]

    def common(self, vector: T) -> T:
        """The first member's, if the controls are shared."""
        return self.members.bcast(vector) if self.shares_controls else vector

    def total(self, derivative: T) -> T:
        """The sum over the members, if the controls are shared."""
        return self.members.allreduce(derivative) if self.shares_controls else derivative

    def apart(self) -> AbstractContextManager[None]:
        """For work of each member alone, which may take any time. What one raises, all raise."""
        return together(self.members, math.inf)

    def require_alike(self, name: str, vector: Any) -> None:
        """Members that differ in this would go their own ways, each to another control."""
        if self.members.size == 1 or not self.shares_controls:
            return
        first = self.common(vector)
        size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
        is_alike = first.shape == vector.shape and np.allclose(vector, first, 0, 1e-12 * size)
        if self.any(not is_alike):
            raise InputError(
                f"The members of the ensemble share their controls, but differ in {name}."
            )


@contextmanager
def together(comm: Any, patience: float = PATIENCE) -> Iterator[None]:
    """Raise on every rank of ``comm`` the error that any of them meets inside.

    The others may be stuck in a collective call that the failing rank never made. Then nothing can
    reach them, so after ``patience`` seconds that rank prints its error and ends the job.
    """
    if comm.size == 1:
        yield
        return
    # On a communicator of its own, a report cannot be taken for a part of some other call.
    if (private := comm.Get_attr(_PRIVATE)) is None:
        comm.Set_attr(_PRIVATE, private := comm.Dup())
    began = next(_CLOCK)
    try:
        yield
    except BaseException as error:
        is_known = any(c is private and at > began for c, at in getattr(error, "_agreed_on", ()))
        if not is_known and not is_stranded(error):
            _agree(private, error, patience)
        raise
    _agree(private, None, math.inf)


def is_stranded(error: BaseException | None) -> bool:
    """Whether the other ranks never heard of it, so that no collective call may follow."""
    return getattr(error, "_is_stranded", False)


def on_root(comm: Any, action: Callable[[], T], refusal: Callable[[str], Exception]) -> T:
    """Run a file operation on rank 0. Every rank gets its result, or raises ``refusal(cause)``."""
    with together(comm):
        try:
            outcome = action() if comm.rank == 0 else None
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise refusal(getattr(error, "strerror", None) or str(error)) from error
    return comm.bcast(outcome)


def _agree(comm: Any, own: Any, patience: float) -> None:
    failures = np.array([own is not None], dtype=np.intc)
    request = comm.Iallreduce(MPI.IN_PLACE, failures)
    if math.isinf(patience):
        request.Wait()
    elif not _completes(request, patience):
        return _strand(own, (request, failures))
    if not failures[0]:
        return
    # An error of this package may be recovered from, so any other goes first.
    kinds = comm.allgather(own and (isinstance(own, OptimisationError), type(own).__name__))
    root = min((rank for rank, kind in enumerate(kinds) if kind), key=lambda rank: kinds[rank][0])
    error = own
    if len(set(kinds)) > 1:
        error = comm.bcast(_portable(own) if comm.rank == root else None, root)
        error = own if kinds[comm.rank] == kinds[root] else error
    error._agreed_on = (*getattr(error, "_agreed_on", ()), (comm, next(_CLOCK)))
    try:
        if error is not own:
            raise error
    finally:
        # In a cycle with this frame it would keep a tape alive on some ranks only. Firedrake
        # would then skip a collective call there, when the next tape meets the same mesh.
        del error


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _strand(error: Any, pending: Any) -> None:
    """The script still gets the error. The alarm ends the job even if the script catches it."""
    error._is_stranded, error._pending = True, pending
    traceback.print_exception(error)
    print(
        f"Rank {MPI.COMM_WORLD.rank} met this error while the others wait for it elsewhere. "
        "The job ends.",
        file=sys.stderr,
        flush=True,
    )
    with suppress(ValueError):  # only the main thread may choose the handler
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(GRACE)


def _portable(error: BaseException) -> BaseException:
    """A copy for the other ranks, of the nearest kind that survives the journey."""
    marks = vars(error).pop("_agreed_on", ())
    text = f"{type(error).__name__}: {error}"
    builders = [lambda: error, *(lambda kind=kind: kind(text) for kind in type(error).__mro__)]
    for build in builders:
        with suppress(Exception):
            if isinstance(copy := pickle.loads(pickle.dumps(build())), BaseException):
                break
    vars(error)["_agreed_on"] = marks
    copy.add_note(f"This error arose on rank {MPI.COMM_WORLD.rank}.")
    return copy
