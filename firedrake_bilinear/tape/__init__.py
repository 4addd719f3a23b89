"""Value, derivative and Hessian action from a pyadjoint tape.

This is the only package that touches the internals of Firedrake and pyadjoint.
"""

from .choice import FastReducedFunctional, Functional, choose_functional, sparse_hessian
from .compilation import on_first_compilation
from .functional import DEFAULT_MEMORY_BUDGET
from .history.observation import Observation
from .history.record import taped_controls
from .levels import GuidedTape, carry_states, taped_solutions
from .recording import detached, private_tape, solve_later, solve_now, tape_preserved, taped_value
from .solve.failures import UNSUPPORTED, numerical_failures
from .solve.workspace import Work

__all__ = [
    "DEFAULT_MEMORY_BUDGET",
    "FastReducedFunctional",
    "Functional",
    "GuidedTape",
    "Observation",
    "UNSUPPORTED",
    "Work",
    "carry_states",
    "choose_functional",
    "detached",
    "numerical_failures",
    "on_first_compilation",
    "private_tape",
    "solve_later",
    "solve_now",
    "sparse_hessian",
    "tape_preserved",
    "taped_controls",
    "taped_solutions",
    "taped_value",
]
