"""The paper's problem (P), from its data to a tape."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from firedrake_bilinear.arrays import owned_entries
from firedrake_bilinear.controls.bounds import read_bounds
from firedrake_bilinear.controls.problem import bounded_problem
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import InputError, warn
from firedrake_bilinear.solver.arguments import Callback
from firedrake_bilinear.solver.constraints import Constraint
from firedrake_bilinear.solver.interface import SemismoothNewtonSolver
from firedrake_bilinear.solver.parameters import number
from firedrake_bilinear.solver.result import Result
from firedrake_bilinear.tape import detached, private_tape, solve_later, solve_now

#: The values of y at which ∂a/∂y is sampled, to estimate its infimum a₀.
_SAMPLES = [0.0, *(sign * y for y in (0.1, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 30) for sign in (1, -1))]


class BilinearControlProblem:
    """Minimise ∫ L(x, y) + ν/2 u² over lower ≤ u ≤ upper, where

        −Σ ∂ⱼ(aᵢⱼ ∂ᵢy) + a(x, y) + u y = 0 in Ω,   Σ aᵢⱼ ∂ᵢy nⱼ = g on its boundary.

    ``nonlinearity`` is a and ``running_cost`` is L, as functions of ``(x, y)`` that return UFL.
    ``diffusion`` is aᵢⱼ, a matrix or a scalar, and ``flux`` is g. Those two and the bounds may
    be UFL, numbers, or functions of ``x``. ``control_element`` is "P1" or "DG0", and
    ``solver_parameters`` go to the state equation. ``state_lower`` and ``state_upper``
    limit y at its nodes.
    """

    def __init__(
        self,
        mesh: Any,
        nonlinearity: Callable[[Any, Any], Any],
        running_cost: Callable[[Any, Any], Any],
        tikhonov: float,
        lower: Any = None,
        upper: Any = None,
        diffusion: Any = None,
        flux: Any = None,
        quadrature_degree: int = 5,
        *,
        control_element: str = "P1",
        solver_parameters: Mapping[str, Any] | None = None,
        state_lower: Any = None,
        state_upper: Any = None,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(
                f"mesh must be a mesh, not a {type(mesh).__name__}. "
                "For a MeshHierarchy, use coarse_to_fine."
            )
        if control_element not in ("P1", "DG0"):
            raise InputError(f'control_element must be "P1" or "DG0", not {control_element!r}.')
        if not (callable(nonlinearity) and callable(running_cost)) or any(
            isinstance(f, ufl.core.expr.Expr) for f in (nonlinearity, running_cost)
        ):
            raise InputError("Give nonlinearity and running_cost as functions: lambda x, y: ...")
        self.mesh, self.tikhonov = mesh, number("tikhonov", tikhonov)
        self.lower, self.upper = self._at_x(lower), self._at_x(upper)
        self.state_lower, self.state_upper = self._at_x(state_lower), self._at_x(state_upper)
        self._degree = int(number("quadrature_degree", quadrature_degree))
        self._solver_parameters = dict(solver_parameters or {})
        with stop_annotating():
            self.state_space = self.control_space = fd.FunctionSpace(mesh, "CG", 1)
            if control_element == "DG0":
                self.control_space = fd.FunctionSpace(mesh, "DG", 0)
            self._y, self._u = fd.Function(self.state_space), fd.Function(self.control_space)
            x = fd.SpatialCoordinate(mesh)
            reaction = self._checked("nonlinearity", nonlinearity(x, self._y), ())
            self._residual = self._weak_form(reaction, self._at_x(diffusion), self._at_x(flux))
            self._cost = self._checked("running_cost", running_cost(x, self._y), ())
            lowest, _ = read_bounds(ControlSpace([self._u], [None]), [self.lower], [self.upper])
            self._warn_if_ill_posed(reaction, self._minimum(lowest))

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        start: Any = 0.0,
        callback: Callback | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        options_prefix: str | None = None,
    ) -> Result:
        """Solve from the control ``start``. ``solver`` then holds the solver, for ``certify``."""
        self.solver = SemismoothNewtonSolver(
            self.unsolved_problem(start),
            {"tikhonov": self.tikhonov, **(parameters or {})},
            callback=callback,
            checkpoint=checkpoint,
            options_prefix=options_prefix,
        )
        self.solver.solve()
        assert self.solver.result
        return self.solver.result

    def minimization_problem(self, start: Any = 0.0) -> Any:
        """Record a new tape at ``start``, for any of pyadjoint's optimisers."""
        return self._record(start, solve_now)

    def unsolved_problem(self, start: Any = 0.0) -> Any:
        """The same, for this package's solver: the state equation waits for the first replay."""
        return self._record(start, solve_later)

    def _record(self, start: Any, solve: Callable[[Any, Any, dict[str, Any]], None]) -> Any:
        with stop_annotating():
            y = fd.Function(self.state_space, name="state")
            u = fd.Function(self.control_space, name="control")
            u.interpolate(self._checked("start", self._at_x(start), ()))
            dx = fd.dx(self.mesh)
            residual, cost = (
                detached(ufl.replace(form, {self._y: y, self._u: u}), keep=(y, u))
                for form in (self._residual, self._cost * dx(degree=self._degree))
            )
        with private_tape(self.mesh) as tape:
            control = Control(u)
            solve(residual, y, self._solver_parameters)
            # The integral of the interpolant of u² is the lumped norm, on cells of any shape.
            square = fd.Function(self.control_space).interpolate(u**2)
            value = fd.assemble(cost + fd.Constant(self.tikhonov / 2) * square * dx)
            is_limited = self.state_lower is not None or self.state_upper is not None
            limits = [Constraint(y, self.state_lower, self.state_upper)] if is_limited else None
        rf = ReducedFunctional(value, control, tape=tape)
        return bounded_problem(rf, self.lower, self.upper, limits)

    def _weak_form(self, reaction: Any, diffusion: Any, flux: Any) -> Any:
        mesh, y, v = self.mesh, self._y, fd.TestFunction(self.state_space)
        if isinstance(diffusion, list | tuple | np.ndarray):
            diffusion = fd.as_matrix(diffusion)
        square = (mesh.geometric_dimension,) * 2
        diffusion = self._checked("diffusion", 1.0 if diffusion is None else diffusion, (), square)
        integrand = fd.dot(fd.grad(y), diffusion * fd.grad(v)) + (reaction + self._u * y) * v
        form = integrand * fd.dx(mesh, degree=self._degree)
        if flux is not None:
            flux = self._checked("flux", flux, ())
            for ds in (fd.ds_v, fd.ds_t, fd.ds_b) if mesh.extruded else (fd.ds,):
                form -= flux * v * ds(mesh, degree=self._degree)
        return form

    def _at_x(self, datum: Any) -> Any:
        is_function = callable(datum) and not isinstance(datum, ufl.core.expr.Expr)
        return datum(fd.SpatialCoordinate(self.mesh)) if is_function else datum

    def _checked(self, name: str, datum: Any, *shapes: tuple[int, ...]) -> Any:
        try:
            expression = ufl.as_ufl(datum)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a number or UFL, not {datum!r}.") from error
        if expression.ufl_shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise InputError(f"{name} has shape {expression.ufl_shape}, but must have {wanted}.")
        if any(mesh is not self.mesh for mesh in extract_domains(expression)):
            raise InputError(f"{name} is on another mesh. Interpolate it onto the problem's mesh.")
        return expression

    def _minimum(self, values: Any) -> float:
        return float(self.mesh.comm.allreduce(np.nanmin(values, initial=np.inf), MPI.MIN))

    def _warn_if_ill_posed(self, reaction: Any, alpha: float) -> None:
        slope = expand_derivatives(ufl.derivative(reaction, self._y, fd.Constant(1.0)))
        samples = [ufl.replace(slope, {self._y: fd.Constant(y)}) for y in _SAMPLES]
        least = fd.Function(self.control_space).interpolate(reduce(fd.min_value, samples))
        a0 = self._minimum(owned_entries(least))
        if not a0 + alpha > 0:
            warn(
                f"The data break a₀ + α > 0: ∂a/∂y comes down to a₀ = {a0:g}, and the lower "
                f"bound to α = {alpha:g}. The state equation may have no solution for some "
                f"controls; a lower bound above {0 - a0:g} would guarantee one."
            )
