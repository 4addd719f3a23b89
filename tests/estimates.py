"""Problems whose users ask what the optimum depends on, and how far to believe it."""

from types import SimpleNamespace

import numpy as np
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import TIGHT, number, square
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_bilinear import Constraint, SemismoothNewtonSolver


def solver_of(rf, bounds=None, constraints=None, kind=MinimizationProblem, model=None, **settings):
    problem = kind(rf, bounds=bounds, constraints=constraints)
    return SemismoothNewtonSolver(problem, {"quiet": True, **settings}, model=model)


def sweeps(work):
    return work.evaluations + work.hessian_actions


def on_tape(quantity):
    return float(quantity.block_variable.checkpoint)


def harvest():
    """The paper's example under a budget, with ν and the strength of the source as parameters."""
    V, a, b = square(16)
    f = Function(V).interpolate(sin(2 * pi * a) * sin(pi * b))
    target = Function(V).interpolate(-64 * a * (1 - a) * b * (1 - b))
    u, y, v = Function(V), Function(V), TestFunction(V)
    nu, strength = number(V.mesh(), 0.05), number(V.mesh(), 100.0)
    F = inner(grad(y), grad(v)) + (y**3 * abs(y) + 2 * y - strength * f + u * y) * v
    solve(F * dx(degree=5) == 0, y, solver_parameters=TIGHT)
    J = assemble(0.5 * (y - target) ** 2 * dx + nu / 2 * u * u * dx(scheme="KMV", degree=1))
    budget = Constraint(assemble(u * dx), upper=0.0)
    return SimpleNamespace(
        solver=solver_of(ReducedFunctional(J, Control(u)), (-1, 1), [budget]),
        nu=Control(nu),
        strength=Control(strength),
        forecast=assemble(u * y * dx),
    )


def reaction(features, value=1.0, n=6):
    """Two implicit steps, with a parameter in the state equation, in J and in the limits."""
    V, a, b = square(n)
    mesh, v = V.mesh(), TestFunction(V)
    if "schedule" in features:
        get_working_tape().enable_checkpointing(Revolve(2, 1))
    if "float" in features:
        given = AdjFloat(value)
        parameter, p = Control(given), number(mesh, 0.0).assign(given)
    elif "computed" in features:
        parameter = Control(p := number(mesh, 0.0).assign(value))
    else:
        parameter = Control(
            p := Function(V, val=np.full(V.node_count, value))
            if "field" in features
            else number(mesh, value)
        )
    u, y, old = Function(V), Function(V), Function(V)
    control = Control(u)
    F = (y - old + y**3 + u * y - 2 * p * (a + b**2)) * v + 0.1 * inner(grad(y), grad(v))
    for _ in steps(2):
        solve(F * dx == 0, y, solver_parameters=TIGHT)
        old.assign(y)
    penalty = u**2 + 0.1 * inner(grad(u), grad(u)) if "H1" in features else u**2
    J = assemble(((y - 1 + 0.3 * sin(5 * a)) ** 2 + 0.02 * p**2 * penalty) * dx(degree=4))
    limits = []
    if "budget" in features:
        limits += [Constraint(assemble(p * (u + 0.1 * u**2) * dx), lower=1.3)] * 2
    if "ceiling" in features:
        limits.append(Constraint(y, upper=0.7))
    if "moving limit" in features:
        limits.append(Constraint(y, upper=0.7 * p))
    if "pyadjoint's" in features:
        with stop_annotating():
            limits.append(UFLInequalityConstraint((u - 1.3) * dx, control))
    quantity, is_maximised = assemble(p * u * y * a * dx), "maximised" in features
    solver = solver_of(
        ReducedFunctional(-J if is_maximised else J, control),
        (-0.3, 1.7) if "bounds" in features else None,
        limits or None,
        MaximizationProblem if is_maximised else MinimizationProblem,
        tolerance=1e-10,
        l1_weight=0.01 * ("L1" in features),
        fast_tape="stock" not in features,
    )
    return SimpleNamespace(solver=solver, parameter=parameter, quantity=quantity)


def deblurring(n=8, prior="Matérn", weight=1.0, comm=COMM_WORLD, source=0):
    """A linear problem, as a function from the control to the misfit and the prior's term."""
    mesh = UnitSquareMesh(n, n, comm=comm)
    V = FunctionSpace(mesh, "P", 1)
    (a, b), w, v = SpatialCoordinate(mesh), TrialFunction(V), TestFunction(V)
    stiffness, weight = inner(grad(w), grad(v)), number(mesh, weight)

    def terms(m, source=source):
        y, s = Function(V), Function(V)
        for _ in steps(2):
            solve((w * v + 0.1 * (1 + source) * stiffness) * dx == (y + m) * v * dx, y)
        data = sin(2 * a + source) * b + 0.05 * sin(37 * a + 11 * b**2) * cos(29 * b - 7 * a)
        misfit = assemble(500 * (y - data) ** 2 * dx(degree=2))
        if prior == "Matérn":
            solve(w * v * dx == (m * v + 0.05 * inner(grad(m), grad(v))) * dx, s)
        norms = {"Matérn": s**2, "seminorm": 0.1 * inner(grad(m), grad(m)), "L2": m**2}
        return misfit, assemble(weight / 2 * norms[prior] * dx), assemble(y * a * dx)

    return SimpleNamespace(V=V, terms=terms, weight=weight)
