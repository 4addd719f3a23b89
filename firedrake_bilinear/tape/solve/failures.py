"""Telling a model that has no value at a control from a fault in the program."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_bilinear.errors import EvaluationError

#: PETSc's codes for a zero pivot in LU and in Cholesky, a floating-point fault, and divergence.
BREAKDOWNS = (71, 81, 72, 91)


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Raise each way in which a computation can break down as an ``EvaluationError``."""
    try:
        yield
    except (fd.ConvergenceError, ZeroDivisionError, OverflowError) as error:
        raise EvaluationError(" ".join(str(error).split())) from error
    except PETSc.Error as error:
        if error.ierr not in BREAKDOWNS:
            raise
        raise EvaluationError(f"a solver broke down with PETSc's error {error.ierr}") from error
