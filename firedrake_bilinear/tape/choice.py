"""Choosing between the fast tape and the stock one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake as fd
from pyadjoint import Control, ReducedFunctional

from firedrake_bilinear.arrays import read
from firedrake_bilinear.errors import OptimisationError, Unrecognised
from firedrake_bilinear.matrices import petsc_matrix
from firedrake_bilinear.ranks import is_stranded

from .ensemble import EnsembleFunctional, is_plain_ensemble
from .functional import DEFAULT_MEMORY_BUDGET, FastFunctional
from .observe.observation import Observation
from .recording import private_tape
from .solve.failures import UNSUPPORTED
from .stock.functional import StockFunctional

Functional = FastFunctional | EnsembleFunctional | StockFunctional


class FastReducedFunctional(FastFunctional):
    """The value, derivative and Hessian action of ``rf``, from forms that are derived once.

    Values live here, not on the user's tape, until :meth:`publish`. Each nonlinear solve
    starts from the state at the last :meth:`accept`, and at first from the taped one.
    ``memory_budget`` caps the vectors and factorisations kept, in MiB on each rank.

    Raises ``InputError`` for a tape that only pyadjoint itself can run, or that is not the model.
    """

    def __new__(cls, rf: Any, *, memory_budget: float = DEFAULT_MEMORY_BUDGET) -> Any:
        if not is_plain_ensemble(rf):
            return super().__new__(cls)
        ensemble = EnsembleFunctional(rf, partial(FastFunctional, memory_budget=memory_budget))
        ensemble.findings.announce()
        return ensemble

    def __init__(self, rf: Any, *, memory_budget: float = DEFAULT_MEMORY_BUDGET) -> None:
        super().__init__(rf, memory_budget)
        self.findings.announce()


def choose_functional(
    rf: Any, *, fast: bool, memory_budget: float, observations: Sequence[Observation] = ()
) -> Functional:
    """The fast tape if it can read ``rf``, and otherwise the stock one.

    Its ``findings`` say whether it can be trusted.
    """
    rf = rf.rf if isinstance(rf, FastFunctional | EnsembleFunctional) else rf

    def read_fast(own: Any) -> FastFunctional:
        if not fast:
            raise Unrecognised("fast_tape is off")
        try:
            return FastFunctional(own, memory_budget, observations)
        except OptimisationError:
            raise
        except (*UNSUPPORTED, ImportError) as error:
            if is_stranded(error):
                raise
            raise Unrecognised(f"a block has an unfamiliar layout ({error!r})") from error

    def each_member(read_own: Callable[[Any], Any]) -> Functional:
        return EnsembleFunctional(rf, read_own) if is_plain_ensemble(rf) else read_own(rf)

    try:
        return each_member(read_fast)
    except Unrecognised as reason:
        return each_member(partial(StockFunctional, reason=str(reason), observations=observations))


def sparse_hessian(norm: Callable[[Any], Any], space: Any) -> Any:
    """A PETSc matrix close to the Hessian of ``norm``, if a tape of that shows one."""
    x = fd.Function(space)
    with suppress(OptimisationError, *UNSUPPORTED):
        with private_tape(space[0].mesh()) as tape:
            rf = ReducedFunctional(norm(x), Control(x), tape=tape)
        functional = FastFunctional(rf, DEFAULT_MEMORY_BUDGET)
        try:
            functional.derivative()
            regulariser, size = functional.regulariser(), len(read(x))
            if regulariser.has_matrix:
                return petsc_matrix(regulariser.matrix([slice(size)], size), size, space.comm)
        finally:
            functional.release()
    return None
