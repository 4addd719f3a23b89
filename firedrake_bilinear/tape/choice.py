"""Choosing between the fast tape and the stock one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from firedrake_bilinear.errors import InputError, Unrecognised

from .functional import FastFunctional
from .history.observation import Observation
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
