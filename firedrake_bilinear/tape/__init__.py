"""Value, derivative and Hessian action from a pyadjoint tape.

This is the only package that touches the internals of Firedrake and pyadjoint.
"""

from .choice import FastReducedFunctional, Functional, choose_functional, sparse_hessian
from .compilation import on_first_compilation
from .ensemble import functional_like, team_of
from .functional import DEFAULT_MEMORY_BUDGET
from .history.record import taped_controls
from .levels import GuidedTape, carry_states, taped_solutions
from .model.difference import first_difference, timeline_of
from .model.private import ModelTape, line_of_user
from .observe.observation import Excess, Observation
from .observe.operands import Operand, Role, cast_operands, operands_of
from .recording import detached, private_tape, solve_later, solve_now, tape_preserved, taped_value
from .solve.failures import UNSUPPORTED, numerical_failures
from .solve.workspace import Work
from .structure.riesz_maps import held_nodes, inner_product

__all__ = [
    "DEFAULT_MEMORY_BUDGET",
    "Excess",
    "FastReducedFunctional",
    "Functional",
    "GuidedTape",
    "ModelTape",
    "Observation",
    "Operand",
    "Role",
    "UNSUPPORTED",
    "Work",
    "carry_states",
    "cast_operands",
    "choose_functional",
    "detached",
    "first_difference",
    "functional_like",
    "held_nodes",
    "inner_product",
    "line_of_user",
    "numerical_failures",
    "on_first_compilation",
    "operands_of",
    "private_tape",
    "solve_later",
    "solve_now",
    "sparse_hessian",
    "tape_preserved",
    "taped_controls",
    "taped_solutions",
    "taped_value",
    "team_of",
    "timeline_of",
]
