"""Which rows of A the KKT system gets, and in what form, within the memory budget."""

from __future__ import annotations

from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Mask
from firedrake_bilinear.newton.constraints.problem import ConstrainedProblem

from .kkt import KKTSystem
from .saddle_point import SaddlePoint, Unfactorisable


class Rows:
    #: So many dense rows are always worth an adjoint sweep each.
    few_rows = 30
    #: The relative gap between the blocks and the tape beyond which they are not the same Jacobian.
    mismatch = 1e-8

    def __init__(self, problem: ConstrainedProblem) -> None:
        self._problem, self._memory = problem, problem.memory
        #: False once the tape's blocks have proved to be missing or of no use.
        self.has_blocks = PETSc.Sys.hasExternalPackage("mumps")
        self._may_have_misfit = True
        self._saddle_points: list[SaddlePoint] = []

    def cover(self, kkt: KKTSystem, is_active: Mask, spent: int) -> None:
        """Many dense rows are bought once CG has ``spent`` as many Hessian actions without them."""
        limits = self._problem.limits
        if not limits.any(is_active & ~kkt.known):
            return
        count = limits.count(is_active & ~limits.is_number)
        # With a misfit, the sparse matrix also stands in for the preconditioner's directions.
        border = count and count + self._may_have_misfit * len(kkt.base.correction[1])
        found = border > self.few_rows and self.has_blocks and self.saddle_point()
        if found and (count > self.few_rows or found.has_misfit):
            kkt.use(found)
        elif count <= self.few_rows + spent and self._problem.has_room(is_active):
            kkt.jacobian.fetch(is_active | limits.is_number, self._problem.capacity)

    def release(self) -> None:
        while self._saddle_points:
            self._saddle_points.pop().release()

    def saddle_point(self) -> SaddlePoint | None:
        """At the latest point, until :meth:`release`."""
        problem, limits, space = self._problem, self._problem.limits, self._problem.space
        metric = problem.metric.matrix()
        blocks = metric is not None and problem.objective.blocks(self._memory * 2**20)
        if not blocks:
            self.has_blocks = False
            return None
        self._saddle_points.append(
            found := SaddlePoint(problem.objective, blocks, metric, self._memory)
        )
        self._may_have_misfit = found.has_misfit
        y = limits.space.noise() * ~limits.is_number
        theirs = problem.objective.transposed(y)
        if not space.norm(found.transposed(y) - theirs) <= self.mismatch * space.norm(theirs):
            raise Unfactorisable
        return found
