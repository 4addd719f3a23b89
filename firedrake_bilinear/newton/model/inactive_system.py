"""The linear system of a semismooth Newton step: H d = b on the inactive nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.newton import thresholds

_Reason = PETSc.KSP.ConvergedReason


class NegativeCurvature(Exception):
    """CG met a direction p with ⟨p, Hp⟩ = ``curvature`` ⟨p, νp⟩ ≤ 0."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature


class InactiveSystem:
    """PETSc's CG in the inner product ν·m, which is the Euclidean one for √(νm) d.

    In it the Hessian is the identity plus a compact operator, so the number of
    iterations does not grow with the mesh.
    """

    def __init__(self, space: ControlSpace, nu: Array) -> None:
        self._space, self.nu = space, nu
        self._scale = np.sqrt(nu * space.mass)
        #: A running total.
        self.iterations = 0
        #: The largest ‖(H − ν)v‖ / ‖νv‖ met, or ``None`` before the first action.
        self.coupling: float | None = None

    def norm(self, b: Array) -> float:
        """The norm in which CG measures its residual."""
        return self._space.norm(b / np.sqrt(self.nu))

    def observe(self, v: Array, action: Array) -> None:
        """Learn from the Hessian action ``action`` on ``v`` how far H is from ν."""
        if size := self.norm(self.nu * v):
            self.coupling = max(self.coupling or 0.0, self.norm(action - self.nu * v) / size)

    def solve(
        self, hessian: Callable[[Array], Array], inactive: Mask, b: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """d, which is zero on the active nodes, and H d on all nodes."""
        operator = _Operator(hessian, inactive, self._scale, self.nu, definite=True)
        return self._run("cg", operator, b, tolerance), operator.image

    def solve_indefinite(
        self, hessian: Callable[[Array], Array], inactive: Mask, b: Array, tolerance: float
    ) -> Array:
        operator = _Operator(hessian, inactive, self._scale, self.nu, definite=False)
        return self._run("minres", operator, b, tolerance)

    def _run(self, method: str, operator: _Operator, b: Array, tolerance: float) -> Array:
        comm, layout = self._space.comm, (self._space.size, None)
        matrix = PETSc.Mat().createPython((layout, layout), operator, comm=comm)
        matrix.setUp()
        solution, rhs = matrix.createVecs()
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.setOperators(matrix)
            ksp.setType(method)
            ksp.pc.setType("none")
            ksp.setTolerances(atol=tolerance, max_it=thresholds.MAX_CG_ITERATIONS)
            ksp.setConvergenceTest(operator.test)
            rhs.array[:] = operator.weights * b
            with PETSc.Log.Event("BilinearCG"):
                ksp.solve(rhs, solution)
            self.iterations += operator.applications
            if operator.error:
                raise operator.error
            return np.asarray(operator.inverse_scale * solution.array_r)
        finally:
            operator.error = None
            for petsc_object in (ksp, matrix, solution, rhs):
                petsc_object.destroy()


class _Operator:
    """The scaled, masked Hessian. It adds up H d as CG adds up d, which saves an action."""

    def __init__(
        self,
        hessian: Callable[[Array], Array],
        inactive: Mask,
        scale: Array,
        nu: Array,
        definite: bool,
    ) -> None:
        self._hessian, self._definite = hessian, definite
        self.inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=inactive)
        self.weights = inactive * scale / nu
        self.image = np.zeros_like(scale)
        self.applications = 0
        self.error: BaseException | None = None
        self._residual = 0.0

    def mult(self, matrix: Any, p: Any, product: Any) -> None:
        try:
            self.applications += 1
            action = self._hessian(self.inverse_scale * p.array_r)
            product.array[:] = self.weights * action
            if self._definite:
                if (curvature := p.dot(product)) <= 0:
                    raise NegativeCurvature(curvature / p.dot(p))
                self.image += self._residual**2 / curvature * action
        except BaseException as error:  # it cannot pass through PETSc's C, so it waits here
            self.error = error
            p.copy(product)

    def test(self, ksp: Any, iteration: int, residual: float) -> int:
        self._residual = residual
        if self.error:
            return int(_Reason.DIVERGED_BREAKDOWN)
        return int(_Reason.CONVERGED_ATOL if residual <= ksp.atol else _Reason.ITERATING)
