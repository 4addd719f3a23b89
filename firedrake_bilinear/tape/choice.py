"""Choosing between the fast tape and the stock one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
from pyadjoint import Control, ReducedFunctional

from firedrake_bilinear.arrays import read
from firedrake_bilinear.errors import InputError, OptimisationError, Unrecognised
from firedrake_bilinear.matrices import petsc_matrix

from .ensemble import FastEnsemble
from .functional import DEFAULT_MEMORY_BUDGET, FastFunctional
from .history.observation import Observation
from .recording import private_tape
from .solve.failures import UNSUPPORTED
from .stock import StockFunctional

Functional = FastFunctional | FastEnsemble | StockFunctional


class FastReducedFunctional(FastFunctional):
    """The value, derivative and Hessian action of ``rf``, from forms that are derived once.

    Values live here, not on the user's tape, until :meth:`publish`. Each nonlinear solve
    starts from the state at the last :meth:`accept`, and at first from the taped one.
    ``memory_budget`` caps the vectors and factorisations kept, in MiB on each rank.

    Raises ``InputError`` for a tape that only pyadjoint itself can run, or that is not the model.
    """

    def __new__(cls, rf: Any, *, memory_budget: float = DEFAULT_MEMORY_BUDGET) -> Any:
        if not _is_ensemble(rf):
            return super().__new__(cls)
        ensemble = FastEnsemble(rf, memory_budget)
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
    rf = rf.rf if isinstance(rf, FastFunctional | FastEnsemble) else rf
    if not fast:
        return StockFunctional(rf, "fast_tape is off", observations)
    try:
        if _is_ensemble(rf) and not observations:
            return FastEnsemble(rf, memory_budget)
        return FastFunctional(rf, memory_budget, observations)
    except Unrecognised as reason:
        return StockFunctional(rf, str(reason), observations)
    except InputError:
        raise
    except (*UNSUPPORTED, ImportError) as error:
        return StockFunctional(rf, f"a block has an unfamiliar layout ({error!r})", observations)


def _is_ensemble(rf: Any) -> bool:
    """A subclass may combine its members in any way."""
    return type(rf).__name__ == "EnsembleReducedFunctional"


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
