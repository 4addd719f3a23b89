"""A Jacobian solved by Firedrake with the user's options: field splits, nullspaces, no matrix."""

from __future__ import annotations

from contextlib import suppress

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import EvaluationError

from .firedrake_solvers import LinearSolvers
from .linearisation import Linearisation
from .workspace import Jacobian, Workspace, same_point

#: The user's solver runs as configured, again on its own residual if that is not accurate enough.
MAX_REFINEMENTS = 12
#: Its memory cannot be seen from here. This is the size of a 2D factorisation and its transpose's.
BYTES_PER_UNKNOWN = 6000


class DelegatedJacobian:
    """See :class:`~.workspace.Jacobian`. It has solvers of its own, unless they are ``shared``."""

    def __init__(
        self,
        linearisation: Linearisation,
        workspace: Workspace,
        shared: LinearSolvers | None = None,
    ) -> None:
        self._linearisation, self._workspace = linearisation, workspace
        self._solvers, self._is_shared = shared or LinearSolvers(linearisation), bool(shared)
        self._contraction: dict[bool, float] = {}  # of one pass, measured at this point
        self._is_symmetric: bool | None = None
        self._is_two_sided: bool | None = None
        self.point: tuple[Array, ...] | None = None
        self._diagonal: Array | None = None  # of an operator that is no more
        self._may_be_diagonal = True

    @property
    def memory(self) -> float:
        space = self._linearisation.space
        unknowns = space.dim() / space.comm.size
        if self._diagonal is not None or self._is_shared:
            return 24 * unknowns
        return BYTES_PER_UNKNOWN * unknowns + 2**20

    def move_to(self, point: tuple[Array, ...]) -> None:
        if same_point(point, self.point):
            return
        self.point, self._contraction = point, {}
        self._is_symmetric = self._is_two_sided = None
        if self._may_be_diagonal:
            self._linearisation.load(point)
            self._diagonal = self._linearisation.diagonal(self._linearisation.apply)
            self._may_be_diagonal = self._diagonal is not None

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array:
        assert self.point is not None
        if self._diagonal is not None:
            return rhs / self._diagonal
        self._linearisation.load(self.point)
        norm = self._linearisation.layout.norm
        scale = norm(rhs)
        if scale == 0:
            return np.zeros_like(rhs)
        transpose = transpose and self._needs_own_solver()
        is_two_sided = self._has_two_sided_nullspace(rhs, transpose)
        x = np.zeros_like(rhs) if guess is None else guess / scale
        previous = None
        for _ in range(MAX_REFINEMENTS):
            try:
                improved = self._run(rhs / scale, x, transpose, is_two_sided)
            except fd.ConvergenceError:
                # A Krylov method may break down on a residual that is all rounding.
                if previous is not None:
                    self._contraction[transpose] = 0.0
                    break
                if guess is None and not self._solvers.turn_to_lu():
                    raise
                return self.solve(rhs, rtol, transpose)
            change = norm(improved - x)
            if previous:
                self._contraction[transpose] = change / previous
                if change > 0.9 * previous:
                    break
            x, previous = improved, change
            if self._contraction.get(transpose, 1.0) * change <= rtol * norm(x):
                break
        return scale * x

    def solve_once(self, rhs: Array, transpose: bool = False) -> Array:
        """One pass of the user's solver from zero, whatever residual that leaves."""
        is_two_sided = self._has_two_sided_nullspace(rhs, transpose)
        return self._run(rhs, np.zeros_like(rhs), transpose, is_two_sided)

    def forget(self) -> None:
        self.point, self._may_be_diagonal = None, True
        self.destroy()

    def destroy(self) -> None:
        self._solvers.destroy()

    def _run(self, rhs: Array, start: Array, transpose: bool, is_two_sided: bool) -> Array:
        assert self.point is not None
        work = self._workspace.work
        return self._solvers.run(self.point, rhs, start, transpose, is_two_sided, work)

    def _has_two_sided_nullspace(self, rhs: Array, transpose: bool) -> bool:
        """Whether the one that the user gave serves for the other, which few users give.

        Without it, the rounding in a right-hand side can keep a Krylov method from converging.
        To remove more than rounding would solve another equation than the user's.
        """
        assert self.point is not None
        given = self._linearisation.options.nullspaces
        if given["transpose_nullspace"] is not None:
            return given["nullspace"] is None and transpose and bool(self._is_symmetric)
        if given["nullspace"] is None:
            return False
        self._linearisation.load(self.point)
        if self._is_two_sided is None:
            self._is_two_sided = self._linearisation.shares_nullspace()
        return self._is_two_sided and (transpose or self._linearisation.is_compatible(rhs))

    def _needs_own_solver(self) -> bool:
        """Whether the transpose differs from the operator, in itself or in its options."""
        linearisation = self._linearisation
        if self._is_symmetric is None:
            self._is_symmetric = linearisation.is_symmetric(linearisation.apply)
        options = linearisation.options
        left, right = options.nullspaces["transpose_nullspace"], options.nullspaces["nullspace"]
        is_alike = left is right and options.parameters == options.adjoint_parameters
        return not (self._is_symmetric and is_alike)


class Shortcut:
    """A Jacobian that is ``quick`` until that fails, and from then on ``delegated``.

    The user's own solver may bear a matrix that is singular.
    """

    def __init__(self, quick: Jacobian, delegated: DelegatedJacobian) -> None:
        self._chosen, self._delegated = quick, delegated

    @property
    def point(self) -> tuple[Array, ...] | None:
        return self._chosen.point

    @property
    def memory(self) -> float:
        return self._chosen.memory

    def move_to(self, point: tuple[Array, ...]) -> None:
        self._chosen.move_to(point)

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array:
        if self._chosen is not self._delegated:
            with suppress(EvaluationError):
                return self._chosen.solve(rhs, rtol, transpose, guess)
            assert self.point is not None
            self._delegated.move_to(self.point)
            self._chosen.destroy()
            self._chosen = self._delegated
        return self._chosen.solve(rhs, rtol, transpose, guess)

    def forget(self) -> None:
        self._chosen.forget()

    def destroy(self) -> None:
        self._chosen.destroy()
