"""A semismooth Newton optimiser for Firedrake and pyadjoint.

Figures are in :mod:`firedrake_bilinear.plots`, and files in :mod:`firedrake_bilinear.export`.
"""

from .certificate import Certificate
from .errors import CheckpointError, InputError, NotConvergedError, OptimisationError
from .multilevel import coarse_to_fine
from .problem import BilinearControlProblem
from .result import Result
from .solver import SemismoothNewtonSolver, semismooth_newton
from .tape import FastReducedFunctional
from .tape_check import check_tape

__all__ = [
    "BilinearControlProblem",
    "Certificate",
    "CheckpointError",
    "FastReducedFunctional",
    "InputError",
    "NotConvergedError",
    "OptimisationError",
    "Result",
    "SemismoothNewtonSolver",
    "check_tape",
    "coarse_to_fine",
    "semismooth_newton",
]
