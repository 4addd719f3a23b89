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

from .functional import DEFAULT_MEMORY_BUDGET, FastFunctional
from .history.observation import Observation
from .recording import private_tape
from .solve.failures import UNSUPPORTED
from .stock import StockFunctional

Functional = FastFunctional | StockFunctional


def choose_functional(
    rf: Any, *, fast: bool, memory_budget: float, observations: Sequence[Observation] = ()
) -> Functional:
    """The fast tape if it can read ``rf``, and otherwise the stock one.

    Its ``findings`` say whether it can be trusted.
    """
    rf = rf.rf if isinstance(rf, FastFunctional) else rf
    if not fast:
        return StockFunctional(rf, "fast_tape is off", observations)
    try:
        return FastFunctional(rf, memory_budget, observations)
    except Unrecognised as reason:
        return StockFunctional(rf, str(reason), observations)
    except InputError:
        raise
    except (*UNSUPPORTED, ImportError) as error:
        return StockFunctional(rf, f"a block has an unfamiliar layout ({error!r})", observations)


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
