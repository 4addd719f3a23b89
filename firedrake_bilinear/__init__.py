"""A semismooth Newton optimiser for Firedrake and pyadjoint.

Figures are in :mod:`firedrake_bilinear.plots`, and files in :mod:`firedrake_bilinear.export`.
"""

from .checks.certificate import Certificate
from .checks.tape_check import check_tape
from .errors import (
    CheckpointError,
    InfeasibleError,
    InputError,
    NotConvergedError,
    OptimisationError,
    VerificationError,
    WeightError,
)
from .problems.bilinear import BilinearControlProblem
from .problems.drop_in import maximize as maximize
from .problems.drop_in import minimize as minimize
from .problems.multilevel import coarse_to_fine
from .problems.one_call import semismooth_newton
from .sensitivity.at_optimum import AtOptimum
from .sensitivity.weight import choose_weight
from .solver.constraints import Constraint
from .solver.interface import SemismoothNewtonSolver
from .solver.result import Result
from .tape import FastReducedFunctional

# A star import must not replace pyadjoint's minimize and maximize.
__all__ = [
    "AtOptimum",
    "BilinearControlProblem",
    "Certificate",
    "CheckpointError",
    "Constraint",
    "FastReducedFunctional",
    "InfeasibleError",
    "InputError",
    "NotConvergedError",
    "OptimisationError",
    "Result",
    "SemismoothNewtonSolver",
    "VerificationError",
    "WeightError",
    "check_tape",
    "choose_weight",
    "coarse_to_fine",
    "semismooth_newton",
]
