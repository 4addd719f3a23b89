"""Value, derivative and Hessian action from a pyadjoint tape.

This is the only package that touches the internals of Firedrake and pyadjoint.
"""

from .functional import DEFAULT_MEMORY_BUDGET, FastReducedFunctional, choose_functional
from .levels import GuidedTape, carry_states, taped_solutions
from .recording import detached, private_tape, solve_later, solve_now, taped_value
from .solve.workspace import Work
from .stock import StockFunctional

__all__ = [
    "DEFAULT_MEMORY_BUDGET",
    "FastReducedFunctional",
    "GuidedTape",
    "StockFunctional",
    "Work",
    "carry_states",
    "choose_functional",
    "detached",
    "private_tape",
    "solve_later",
    "solve_now",
    "taped_solutions",
    "taped_value",
]
