"""The parts that make the loop the paper's Algorithm 2: its Newton system, full steps, its rule."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import EvaluationError

from .problem import Problem
from .state import Ending, Iterate, Point, State, Step, Verdict

#: The tolerance of its stopping rule, of its CG and of its state solves.
TOLERANCE = 5e-14


class NewtonSystem:
    """The semismooth Newton step, on the masks 𝔸 and 𝕀 of the projection formula."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def linearise(self, point: Point, state: State) -> State:
        self._problem.objective.functional.set_accuracy(hessian=TOLERANCE)
        return state

    def solve(self, point: Point, state: State) -> tuple[Step, State]:
        problem, u, sets = self._problem, point.control, point.sets
        # On 𝔸 the step is w = −F(u), which takes each node to its bound.
        held = np.where(sets.inactive, u, sets.value)
        # On 𝕀 it solves (Q), whose right-hand side holds the response z, η to that move.
        load = -(point.gradient + sets.slope + problem.objective.hessian(held - u))
        # In the inner product ν·m the Hessian is the identity plus a compact operator.
        nu, mass = problem.metric.nu, problem.space.mass
        scale = np.divide(1, np.sqrt(nu * mass), out=np.zeros_like(nu), where=sets.inactive)
        system = _System(lambda v: scale * mass * problem.objective.hessian(scale * v))
        v = scale * system.solve(scale * mass * load, problem.space.comm)
        return Step(held + v, actions=system.actions), state


class FullStep:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def judge(self, point: Point, step: Step, state: State) -> tuple[Point | Verdict, State]:
        try:
            trial = self._problem.evaluate(step.control)
            return self._problem.differentiate(trial, None, point, state), state
        except EvaluationError as cause:
            reason = (
                f"the model failed ({cause}). The default algorithm is safeguarded against this"
            )
            return Verdict(Ending.STALLED, reason), state


class StoppingRule:
    """Stop when δ or the change in J is at the level of rounding."""

    #: δ is absolute for a control with a smaller norm, which must meet the tolerance as well.
    small = 0.1

    def __init__(self, space: ControlSpace) -> None:
        self._space = space

    def __call__(self, now: Iterate, previous: Point | None) -> Verdict | None:
        point = now.point
        if previous is None or now.step is None:
            return None
        if point.tolerance < point.residual < point.goal:
            return Verdict(Ending.CONVERGED, "the residual has fallen by relative_tolerance")
        is_level = abs(point.cost - previous.cost) <= sys.float_info.epsilon * abs(previous.cost)
        is_large = self._space.norm(point.control) >= self.small
        is_still = now.step < TOLERANCE and (is_large or point.residual <= point.tolerance)
        if is_level or is_still or point.residual <= point.tolerance < point.goal:
            return Verdict(Ending.CONVERGED, _ROUNDING)
        return None


class _System:
    """A symmetric operator for PETSc's CG, or for MINRES if it proves to be indefinite."""

    max_iterations = 500

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._apply, self.actions = apply, 0
        self._error: BaseException | None = None

    def solve(self, b: Array, comm: Any) -> Array:
        layout = (b.size, None)
        matrix = PETSc.Mat().createPython((layout, layout), self, comm=comm)
        matrix.setUp()
        solution, load = matrix.createVecs()
        load.array[:] = b
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.setOperators(matrix)
            ksp.pc.setType("none")
            ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=self.max_iterations)
            for method in ("cg", "minres"):
                ksp.setType(method)
                with PETSc.Log.Event("BilinearCG"):
                    ksp.solve(load, solution)
                if self._error:
                    raise self._error
                if ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                    break
            return np.array(solution.array_r)
        finally:
            self._error = None
            for petsc_object in (ksp, matrix, solution, load):
                petsc_object.destroy()

    def mult(self, matrix: Any, v: Any, product: Any) -> None:
        try:
            self.actions += 1
            product.array[:] = v.array_r if self._error else self._apply(v.array_r)
        except BaseException as error:  # it cannot pass through PETSc's C, so it waits here
            self._error = error
            v.copy(product)


_ROUNDING = "the step or the change in J is at the level of rounding"
