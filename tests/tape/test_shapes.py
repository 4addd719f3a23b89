"""Meshes that a control moves. The judge is the model, run again on the moved mesh."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_the_model, pairing, record, steps
from models import entries

from firedrake_bilinear import FastReducedFunctional, semismooth_newton

MODELS = {}


def on(make_mesh, schedule=None):
    """The function gets the mesh after the control has moved it, and a way to move it again."""

    def register(function):
        def build():
            pause_annotation()
            mesh = make_mesh()
            at_rest = mesh.coordinates.copy(deepcopy=True)

            def model(shift):
                with stop_annotating():
                    mesh.coordinates.assign(at_rest)
                mesh.coordinates.assign(mesh.coordinates + 0.1 * shift)
                return function(mesh, SpatialCoordinate(mesh))

            return record(model, at_rest.function_space(), 0.5, schedule and schedule()), model

        MODELS[function.__name__] = build
        return function

    return register


def triangles():
    return UnitSquareMesh(3, 3)


@on(triangles)
def a_membrane_with_moving_data(mesh, x):
    V = FunctionSpace(mesh, "P", 1)
    y, v, load = Function(V), TestFunction(V), Function(V).interpolate(sin(3 * x[0]))
    F = (inner(grad(y), grad(v)) + y**3 * v - load * v) * dx - x[1] * v * ds(2)
    solve(F == 0, y, DirichletBC(V, x[0] * x[1], 1), solver_parameters={"snes_rtol": 1e-13})
    return assemble(exp(y) * dx + dot(grad(y), FacetNormal(mesh)) * ds)


@on(triangles)
def facets_and_sizes(mesh, x):
    y = Function(FunctionSpace(mesh, "DG", 0)).interpolate(x[0] ** 2 + CellVolume(mesh))
    flux = jump(y, FacetNormal(mesh))[0] * x[1] * FacetArea(mesh)
    return assemble((flux + avg(Circumradius(mesh))) * dS)


@on(triangles)
def fluxes_that_are_mapped(mesh, x):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (flux, p), (v, q), y = TrialFunctions(W), TestFunctions(W), Function(W)
    bc = DirichletBC(W.sub(0), Constant((1.0, 0.0)), 1)
    solve((inner(flux, v) + p * div(v) + q * div(flux)) * dx == x[0] * q * dx, y, bc)
    return assemble(inner(y, y) * dx)


@on(lambda: UnitSquareMesh(2, 2, quadrilateral=True))
def cells_that_are_not_affine(mesh, x):
    V = FunctionSpace(mesh, "Q", 1)
    return assemble(project(x[0] ** 2, V, solver_parameters={"ksp_rtol": 1e-14}).dx(0) * ds)


@on(lambda: ExtrudedMesh(UnitIntervalMesh(2), 2))
def layers(mesh, x):
    y = Function(FunctionSpace(mesh, "Q", 1)).interpolate(x[0] * x[1])
    return assemble(y * dx + x[1] * ds_t)


@on(lambda: CircleManifoldMesh(8))
def a_curve_in_the_plane(mesh, x):
    y = Function(FunctionSpace(mesh, "P", 1)).interpolate(x[0] * x[1])
    return assemble((1 + inner(grad(y), grad(y))) * dx)


def heating(mesh, x):
    V = FunctionSpace(mesh, "P", 1)
    y, new, w, v, J = Function(V), Function(V), TrialFunction(V), TestFunction(V), 0
    problem = LinearVariationalProblem((w.dx(0) * v.dx(0) + w * v) * dx, (y + x[0]) * v * dx, new)
    solver, drift = LinearVariationalSolver(problem), Function(mesh.coordinates.function_space())
    for _ in steps(3):
        solver.solve()
        y.assign(new)
        mesh.coordinates.assign(mesh.coordinates + drift.interpolate(0.1 * y * x))
        J += assemble(y**2 * dx)
    return J


@on(lambda: UnitIntervalMesh(6))
def a_mesh_that_follows_the_state(mesh, x):
    return heating(mesh, x)


@on(lambda: UnitIntervalMesh(6), lambda: Revolve(3, 1))
def the_same_under_a_schedule(mesh, x):
    return heating(mesh, x)


@pytest.mark.parametrize("name", MODELS)
def test_a_shape_has_the_derivatives_of_its_model(name):
    assert_is_the_model(*MODELS[name]())


@pytest.mark.parallel([1, 2])
def test_the_taylor_remainders_have_the_orders_two_and_three():
    rf, model = MODELS["a_membrane_with_moving_data"]()
    fast, u = FastReducedFunctional(rf), rf.controls[0].control
    x = SpatialCoordinate(u.function_space().mesh())
    v = Function(u.function_space()).interpolate(as_vector([sin(3 * x[1]), x[0] ** 2]))
    J, slope, curvature = fast(u), pairing(fast.derivative(), v), pairing(fast.hessian(v), v)
    h = 0.1 / 2 ** np.arange(3)
    first = np.array([model(Function(u).assign(u + t * v)) for t in h.tolist()]) - J - h * slope
    for order, remainders in ((2, first), (3, first - h**2 / 2 * curvature)):
        assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(order, abs=0.1)


def test_a_replay_of_the_stock_tape_leaves_the_first_coordinates_known():
    rf, model = MODELS["layers"]()
    other, same = MODELS["a_curve_in_the_plane"]()
    for each in rf, other:
        each(Function(each.controls[0].control).assign(0.2))
    assert_is_the_model(rf, model)
    assert_is_the_model(other, same)


def test_a_mesh_that_time_moves_is_data():
    mesh = UnitIntervalMesh(4)
    at_rest, V = entries(mesh.coordinates).copy(), FunctionSpace(mesh, "P", 1)

    def model(u):
        mesh.coordinates.dat.data[:], J = at_rest, 0
        for _ in range(2):
            J += assemble((u.dx(0) ** 2 + u**3) * dx)
            mesh.coordinates.assign(1.5 * mesh.coordinates)
        return J

    assert_is_the_model(record(model, V), model)


@pytest.mark.parametrize("is_taped", [True, False])
@pytest.mark.parametrize("start", [1.0, 1.2])
def test_a_mesh_may_be_moved_to_an_expression_in_x(start, is_taped):
    """No block records where it stood. The integral of x is 2 at the length 2."""
    mesh = UnitIntervalMesh(4)
    x, length = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "R", 0), val=start)

    def model(length):
        mesh.coordinates.interpolate(length * x)
        return (assemble(x[0] * dx) - 2) ** 2

    if is_taped:
        control = Control(length)
        result = semismooth_newton(ReducedFunctional(model(length), control), model=model)
    else:
        result = semismooth_newton(model, start=length)
    assert result.verified and result.tape == "fast tape"
    assert float(result.control) == pytest.approx(2) == entries(mesh.coordinates).max()


def test_a_replay_that_scales_the_mesh_again_changes_no_result():
    mesh = UnitIntervalMesh(4)
    mesh.coordinates *= 2
    u, (x,) = Function(FunctionSpace(mesh, "P", 1)), SpatialCoordinate(mesh)
    rf = ReducedFunctional(assemble(((u - x) ** 2 + u**2) * dx), Control(u))
    rf(semismooth_newton(rf).control)
    with pytest.warns(UserWarning, match="mesh's coordinates changed"):
        assert semismooth_newton(rf).objective == pytest.approx(4 / 3)
