"""Telling a model that has no value at a control from a fault in the program."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl.algorithms.check_arities
from firedrake.petsc import PETSc
from pyadjoint import get_working_tape

from firedrake_bilinear.errors import EvaluationError, OptimisationError

#: PETSc's codes for a zero pivot in LU and in Cholesky, a floating-point fault, divergence in two
#: kinds, and the failure of a library such as LAPACK or MUMPS, which is how they answer a NaN.
BREAKDOWNS = (71, 81, 72, 91, 82, 76)
#: Its codes for a lack of memory, and for an exception in Python such as Ctrl-C.
NOT_NUMERICAL = (55, 101, -1)
#: Its checks of arguments and states also trip over numbers that are not finite.
_SYMPTOMS = ("nan", "inf ", "infinite", "not-a-number", "indefinite", "zero diagonal", "zero pivot")


def is_breakdown(error: Any) -> bool:
    words = f" {str(error).lower()} "
    cause = error.__cause__ or error.__context__  # from a preconditioner written in Python
    is_passed_on = isinstance(cause, fd.ConvergenceError | ArithmeticError) or (
        isinstance(cause, PETSc.Error) and is_breakdown(cause)
    )
    return error.ierr in BREAKDOWNS or is_passed_on or any(f" {s}" in words for s in _SYMPTOMS)


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Raise each way in which a computation can break down as an ``EvaluationError``."""
    try:
        yield
    except (fd.ConvergenceError, ZeroDivisionError, OverflowError, FloatingPointError) as error:
        raise EvaluationError(" ".join(str(error).split())) from error
    except PETSc.Error as error:
        if not is_breakdown(error):
            raise
        raise EvaluationError(f"a solver broke down with PETSc's error {error.ierr}") from error


def invalidate_jacobians(blocks: Iterable[Any]) -> None:
    """Make solver objects reassemble constant Jacobians, which a failed replay leaves stale."""
    for block in blocks:
        solvers = getattr(block, "_ad_solvers", None)
        if solvers and solvers["forward_nlvs"]._problem._constant_jacobian:
            solvers["forward_nlvs"].invalidate_jacobian()
            solvers["update_adjoint"] = True
            solvers["recompute_count"] = get_working_tape().recompute_count


#: How Firedrake's blocks and UFL fail on a form that they were not written for.
UNSUPPORTED = (
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    ufl.algorithms.check_arities.ArityMismatch,
)


@contextmanager
def no_second_derivative() -> Iterator[None]:
    """A block whose second-order methods crash is as good as one that has none."""
    try:
        yield
    except OptimisationError:
        raise
    except UNSUPPORTED as error:
        raise NotImplementedError(str(error)) from error
