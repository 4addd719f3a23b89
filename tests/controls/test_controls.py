"""The kinds of control and of bound."""

import models
import numpy as np
import pytest
import ufl
from firedrake import *
from firedrake.adjoint import *
from models import assert_close, entries, number, solver_for, square, stock_residual

from firedrake_bilinear import semismooth_newton


def nearest_to(space, target):
    """A functional whose minimiser within bounds is the projection of ``target``, node by node."""
    u = Function(space)
    with stop_annotating():
        target = Function(space).interpolate(target)
    gap = Function(space).assign(u - target)
    squares = Function(space).interpolate(elem_mult(gap, gap))
    total = sum(squares[i] for i in np.ndindex(u.ufl_shape)) if u.ufl_shape else squares
    return ReducedFunctional(assemble(total / 2 * dx), Control(u)), entries(target)


@pytest.mark.parametrize(
    "quadrilateral, family, degree",
    [(False, "P", 1), (True, "Q", 1), (False, "DG", 0), (False, "DG", 1)],
)
def test_elements(quadrilateral, family, degree):
    mesh = UnitSquareMesh(4, 4, quadrilateral=quadrilateral)
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    u, y, v = Function(FunctionSpace(mesh, family, degree)), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + (y - u) * v) * dx == 0, y)
    rf = ReducedFunctional(models.tracking(y, u, 3 * x[0] - 1), Control(u))
    result = semismooth_newton(rf, -2, 2)
    assert stock_residual(rf, result.control, 0.01, -2, 2) < 2e-8
    assert result.measures["inactive"] > 0 < result.measures["upper"]


@pytest.mark.parametrize(
    "model, nu",
    [
        (models.stokes, 1e-3),
        (models.mixed_control, 0.01),
        (models.parameters, 0.02),
        (models.heat, 1e-3),
    ],
)
def test_vector_mixed_real_and_listed_controls(model, nu):
    rf = model()
    solver = solver_for(rf, (0.1, 1.5), {"tikhonov": nu})
    control = solver.solve()
    assert isinstance(control, list) == rf.controls.listed
    assert stock_residual(rf, control, nu, 0.1, 1.5) < 1e-8


BOUNDS = {
    "None": lambda V, x: (None, None),
    "infinite": lambda V, x: (-np.inf, float("inf")),
    "NumPy": lambda V, x: (np.float32(-0.5), np.int64(1)),
    "Constant": lambda V, x: (Constant(-np.inf), Constant(0.5)),
    "R": lambda V, x: (number(V.mesh(), 0.25), None),
    "Function": lambda V, x: (Function(V).interpolate(x - 1), 1),
    "expression": lambda V, x: (0, 1 + x),
    "pinned in part": lambda V, x: (conditional(x < 0.4, 1, 0), 1),
    "start outside": lambda V, x: (1.5, 1.75),
}


@pytest.mark.parametrize("kind", BOUNDS)
def test_bounds(kind):
    V, x0, x1 = square()
    bounds = BOUNDS[kind](V, x0)
    rf, target = nearest_to(V, 4 * x1 - 1.7)
    result = semismooth_newton(rf, *bounds)

    def nodal(bound):
        is_field = isinstance(bound, ufl.core.expr.Expr) and not isinstance(bound, Constant)
        return entries(Function(V).interpolate(bound)) if is_field else bound and float(bound)

    assert entries(result.control) == pytest.approx(np.clip(target, *map(nodal, bounds)), abs=1e-12)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("wrap", [tuple, list, Constant, as_vector])
def test_a_bound_for_each_component(mixed, wrap):
    V, x0, x1 = square()
    space = V * V if mixed else VectorFunctionSpace(V.mesh(), "P", 1)
    rf, _ = nearest_to(space, as_vector([x0, x1]))
    u = semismooth_newton(rf, 0.1 * x0, wrap((0.5, 0.25))).control
    assert [u.sub(i).dat.data_ro.max() for i in range(2)] == [0.5, 0.25]
    expected = Function(V).interpolate(max_value(min_value(x1, 0.25), 0.1 * x0))
    assert u.sub(1).dat.data_ro == pytest.approx(entries(expected))


def test_each_control_has_its_own_bounds_cost_and_weight():
    V, x0, x1 = square(degree=0, family="DG")
    first, second, k = Function(V), Function(V), number(V.mesh(), 0.0)
    J = assemble(((first - x0) ** 2 + 1e-6 * (second - x1) ** 2 + 50 * (k - 3) ** 2) / 2 * dx)
    rf = ReducedFunctional(J, [Control(first), Control(second), Control(k)])
    result = semismooth_newton(rf, [None, 0.3, 0], [0.4, None, 2], {"l1_weight": [0.2, 0, 0]})
    x, y = (entries(Function(V).interpolate(coordinate)) for coordinate in (x0, x1))
    expected = [*np.clip(x - 0.2, 0, 0.4), *np.maximum(y, 0.3), 2]
    assert entries(result.control) == pytest.approx(expected, abs=1e-10)
    assert result.tikhonov == pytest.approx([1, 1e-6, 50])
    assert result.objective == pytest.approx(rf(result.control) + 0.2 * np.mean(expected[: len(x)]))


def test_the_sets_and_the_multiplier():
    V, _, x1 = square(8)
    rf, target = nearest_to(V, 4 * x1 - 2.1)
    result = semismooth_newton(rf, -1, 1, {"l1_weight": 0.3})
    assert np.array_equal(entries(result.active_upper), target > 1.3)
    assert np.array_equal(entries(result.active_lower), target < -1.3)
    assert np.array_equal(entries(result.active_zero), abs(target) < 0.3)
    assert np.all(entries(result.active) + entries(result.inactive) == 1)
    assert entries(result.multiplier) == pytest.approx(target - entries(result.control))


def test_a_robin_control_on_one_side():
    V, x0, x1 = square(6)
    u, y, v = Function(V).assign(9.0), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + (y - 1) * v) * dx + u * y * v * ds(2) == 0, y)
    rf = ReducedFunctional(assemble((y - x1) ** 2 * dx + 0.01 * u**2 * ds(2)), Control(u))
    result = semismooth_newton(rf, 0, 2, measure=ds(2))
    assert stock_residual(rf, result.control, 0.02, 0, 2, ds(2)) < 1e-8
    outside = entries(Function(V).interpolate(x0)) < 0.99
    assert np.all(entries(result.control)[outside] == 2)
    assert sum(result.measures.values()) == pytest.approx(1)


def test_a_control_on_a_subdomain():
    plain = UnitSquareMesh(6, 6)
    with stop_annotating():
        left = conditional(SpatialCoordinate(plain)[0] < 0.5, 1, 0)
        mesh = RelabeledMesh(
            plain, [Function(FunctionSpace(plain, "DG", 0)).interpolate(left)], [2]
        )
    V, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    u, y, v = Function(V).assign(0.7), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + y * v) * dx - u * v * dx(2) == 0, y)
    rf = ReducedFunctional(assemble((y - x[1]) ** 2 * dx + 0.01 * u**2 * dx(2)), Control(u))
    result = semismooth_newton(rf, 0, 2, measure=dx(2))
    assert stock_residual(rf, result.control, 0.02, 0, 2, dx(2)) < 1e-8
    assert np.all(entries(result.control)[entries(Function(V).interpolate(x[0])) > 0.51] == 0.7)


def test_a_boundary_control_needs_no_measure():
    with_measure = semismooth_newton(models.boundary_values(), 0.1, 0.8, measure=ds)
    assert_close(
        semismooth_newton(models.boundary_values(), 0.1, 0.8).control, with_measure.control, 1e-6
    )


@pytest.mark.parametrize("nu", [0.05, 5e-5, 50, None])
def test_tikhonov_changes_the_path_and_not_the_solution(nu):
    rf = models.example(lumped=False)
    result = semismooth_newton(rf, -1, 1, {"tikhonov": nu, "tolerance": 1e-11})
    assert stock_residual(rf, result.control, 0.05, -1, 1) < 2e-8
    assert result.iterations <= 8


def test_a_linear_functional_goes_to_the_bounds():
    V, x0, _ = square(degree=0, family="DG")
    u = Function(V)
    result = semismooth_newton(ReducedFunctional(assemble((x0 - 0.5) * u * dx), Control(u)), -3, 2)
    assert set(entries(result.control)) == {-3, 2}
    assert result.objective == pytest.approx(-5 / 8)


def test_derivative_components_hold_the_other_controls():
    rf = models.parameters()
    rf = ReducedFunctional(rf.functional, list(rf.controls), derivative_components=(1,))
    k, amplitude = semismooth_newton(rf, 0.1, 5).control
    assert float(k) == 1 and float(amplitude) > 1
