"""PETSc's command line counts as it did in the user's own run, and all work is counted."""

import models
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from judge import assert_is_a_minimum, assert_is_the_model, record, steps
from models import factorisations, smooth, square
from programs import a, cost, parts, response

from firedrake_bilinear import FastReducedFunctional, OptimisationError, semismooth_newton


@pytest.fixture
def command_line():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


@pytest.mark.parametrize("is_scheduled", [False, True])
@pytest.mark.parametrize("is_object", [False, True])
@pytest.mark.parametrize("prefix", ["", "state"])
def test_a_loose_tolerance_is_accepted(prefix, is_object, is_scheduled, command_line):
    def model(u):
        V, y, w, v, x = parts(u)
        for _ in steps(2):
            F = a(y, v) + (y**3 - y.copy(deepcopy=True) / 2 - 9 * u) * v * dx
            if is_object:
                NonlinearVariationalSolver(
                    NonlinearVariationalProblem(F, y), options_prefix=prefix
                ).solve()
            else:
                solve(F == 0, y, options_prefix=prefix)
        return cost(y, u)

    name = f"{prefix}_snes_rtol".lstrip("_")
    command_line[name] = 1e-2
    rf = record(model, square()[0], schedule=Revolve(2, 1) if is_scheduled else None)
    result = semismooth_newton(rf, 0.1, 3, model=model)
    assert result.verified and not semismooth_newton(rf, 0.1, 3).doubts
    command_line[name] = 1e-13
    assert_is_a_minimum(result, model, 0.1, 3)


def test_a_preconditioner_alone_replaces_the_factorisation_and_adds_no_krylov_method(command_line):
    def model(u):
        return response(10 * u, u, options_prefix="state_")

    command_line["state_pc_type"] = "jacobi"
    assert_is_a_minimum(semismooth_newton(record(model, square()[0]), 0.1, 3), model, 0.1, 3)


def test_a_singular_first_trial_under_multigrid_is_this_packages_error():
    def model(u):
        V, y, w, v, x = parts(u)
        equation = u * (inner(grad(w), grad(v)) + w * v) * dx == v * dx
        solve(equation, y, solver_parameters={"ksp_type": "cg", "pc_type": "gamg"})
        return assemble(y**2 * dx)

    V = square(12)[0]
    with pytest.raises(OptimisationError):
        FastReducedFunctional(record(model, V, 1.0))(Function(V))


def test_the_tangents_callbacks_are_called():
    rf, calls = models.poisson(), []
    rf.tlm_cb_pre = lambda point: calls.append(point)
    rf.tlm_cb_post = lambda value, tangent, point: calls.append(tangent)
    tangent = FastReducedFunctional(rf).tlm(smooth(rf, 1, 1))
    assert isinstance(calls[0], Function) and calls[1:] == [tangent]


def counted(rf):
    """The factorisations of a solve in PETSc's log, which the result must report."""
    before = factorisations().sum()
    result = semismooth_newton(rf, -1, 1)
    assert result.work.factorisations == factorisations().sum() - before and not result.doubts
    return result.work.factorisations


def test_a_replayed_tape_still_takes_one_factorisation():
    rf = models.example(64, parameters={"snes_rtol": 1e-8})
    with stop_annotating():
        taylor_test(rf, rf.controls[0].control, smooth(rf, 0.1, 5))
    assert counted(rf) == 1


def smoothed():
    y, u, x0 = models.dirichlet_control()
    J = assemble(((y - x0) ** 2 + 1e-3 * inner(grad(u), grad(u))) * dx)
    return ReducedFunctional(J, Control(u))


def with_a_nullspace():
    return models.stokes({"snes_rtol": 1e-10})


@pytest.mark.parametrize("model", [models.heat, smoothed, with_a_nullspace])
def test_the_work_of_the_guards_the_metric_and_firedrakes_solvers_is_counted(model):
    rf = model()
    rf(smooth(rf, 0.1, 1))
    assert counted(rf) > 1


@pytest.mark.parametrize("method", [{}, {"snes_type": "qn", "snes_qn_scale_type": "jacobian"}])
def test_the_steps_of_a_loop_share_their_solvers(method):
    """But not a quasi-Newton one, whose memory would give a wrong state."""
    V, counts = FunctionSpace(UnitIntervalMesh(8), "P", 1), []
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "snes_rtol": 1e-12, **method}
    options["mat_type"] = "nest"  # which no factorisation stands in for

    def model(u):
        new, old = Function(V * V), Function(V * V)
        (a, b), (v, w) = split(new), TestFunctions(V * V)
        rates = (a * b + a.dx(0) - u) * v + (b - a**2) * w
        F = (inner(new - old, TestFunction(V * V)) + 0.1 * rates) * dx
        for _ in range(length):
            solve(F == 0, new, solver_parameters=options)
            old.assign(new)
        return assemble(((b - 0.5) ** 2 + 0.01 * u**2) * dx)

    for length in (2, 6):  # noqa: B007
        rf, solvers = (
            record(model, V),
            PETSc.Log.Event("firedrake.variational_solver.NonlinearVariationalSolver.__init__"),
        )
        fast = FastReducedFunctional(rf)
        before = solvers.getPerfInfo()["count"]
        fast.hessian(smooth(rf, 0.1, 5))
        counts.append(solvers.getPerfInfo()["count"] - before)
    assert counts[1] > counts[0] if method else 0 < counts[1] <= counts[0]
    assert_is_the_model(rf, model)


SPLIT = {"ksp_type": "fgmres", "ksp_rtol": 1e-13, "pc_type": "fieldsplit"}
SCHUR = {**SPLIT, "pc_fieldsplit_type": "schur", "fieldsplit_first_pc_type": "lu"}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [
        SPLIT,
        {**SCHUR, "fieldsplit_first_pc_factor_mat_solver_type": "mumps"},
        {**SPLIT, "pc_type": "bjacobi"},
    ],
)
def test_a_small_system_under_a_plain_preconditioner_needs_no_solver_of_firedrakes(options):
    mesh = UnitIntervalMesh(60)
    V = FunctionSpace(mesh, "P", 1)
    W = FunctionSpace(mesh, "P", 1, name="first") * V

    def model(u):
        (a, b), (v, w) = split(y := Function(W)), TestFunctions(W)
        rates = (a + a * b + a.dx(0) - u) * v + (b - a**2) * w + 0.1 * a.dx(0) * v.dx(0)
        solve(rates * dx == 0, y, solver_parameters={**options, "snes_rtol": 1e-12})
        return assemble(((b - 0.5) ** 2 + 0.01 * u**2) * dx)

    rf = record(model, V)
    solvers = PETSc.Log.Event("firedrake.variational_solver.NonlinearVariationalSolver.__init__")
    before = solvers.getPerfInfo()["count"]
    FastReducedFunctional(rf).hessian(smooth(rf, 0.1, 5))
    assert solvers.getPerfInfo()["count"] == before
    assert_is_the_model(rf, model)


def test_a_split_solves_a_singular_system_whose_nullspace_was_not_declared():
    mesh = UnitSquareMesh(3, 3)
    V = VectorFunctionSpace(mesh, "P", 1)
    W = VectorFunctionSpace(mesh, "P", 2, name="first") * FunctionSpace(mesh, "P", 1)
    options = {**SCHUR, "fieldsplit_1_pc_type": "none", "ksp_rtol": 1e-8, "snes_rtol": 1e-11}

    def model(u):
        (y, p), (v, q), x = split(w := Function(W)), TestFunctions(W), SpatialCoordinate(mesh)
        F = inner(grad(y), grad(v)) + inner(grad(y) * y - 50 * x[1] * u, v)
        walls = DirichletBC(W.sub(0), 0, "on_boundary")
        solve((F - p * div(v) - q * div(y)) * dx == 0, w, walls, solver_parameters=options)
        return assemble(((y[0] - x[1] + 0.5) ** 2 + 1e-3 * inner(u, u)) * dx)

    assert_is_a_minimum(semismooth_newton(record(model, V), -5, 5), model, -5, 5)


@pytest.mark.parametrize("method", ["jacobi", "none"])
def test_so_does_a_krylov_method(method):
    V = FunctionSpace(UnitIntervalMesh(400), "P", 1)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-11, "pc_type": method}

    def model(u):
        y, w, v, (x,) = Function(V), TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
        solve(w.dx(0) * v.dx(0) * dx == u * v.dx(0) * dx, y, solver_parameters=options)
        return assemble(((y.dx(0) - x) ** 4 + u**2) * dx)

    assert_is_a_minimum(semismooth_newton(record(model, V), -5, 5), model, -5, 5)
