"""Constraints: reference values, dense solvers, an exact solution and the awkward cases."""

import numpy as np
import pytest
import scipy.optimize
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import cube, entries, lumped_mass, square
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_bilinear import (
    Constraint,
    InfeasibleError,
    SemismoothNewtonSolver,
    semismooth_newton,
)
from scripts.benchmark.cases import limited

LUMPED = limited.LUMPED


def solved(case, parameters=None, **keywords):
    constraints = [Constraint(*limit) for limit in case.limits]
    return semismooth_newton(case.rf, *case[1:3], parameters, constraints=constraints, **keywords)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "build, n, objective, multipliers, evaluations",
    [
        (limited.budget, 16, 3.7687234531, [0.036579148], 5),
        (limited.budget, 64, 3.82213273876, [0.038758756], 5),
        (limited.energy, 16, 3.72589849309, [0.24947703, 0.040658256, 0], 12),
        (limited.ceiling, 16, 0.0585065954891, None, 25),
        (limited.ceiling, 64, 0.0587607314743, None, 30),
        (limited.floor, 16, 7.6178104144, None, 25),
    ],
)
def test_reference_values(build, n, objective, multipliers, evaluations):
    """They are from an augmented Lagrangian, run to a violation of 1e-10."""
    result = solved(build(UnitSquareMesh(n, n)))
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert max(result.constraint_violations) < 1e-9
    assert result.work.evaluations <= evaluations
    if multipliers:
        assert result.constraint_multipliers == pytest.approx(multipliers, rel=1e-5)
    *_, third, second, last = (record.residual for record in result.history)
    assert last / second < 1e-2 or second / third < 1e-2


@pytest.mark.parallel([1, 2])
def test_an_impossible_constraint_is_named_promptly():
    with pytest.raises(InfeasibleError, match="constraint 0") as caught:
        solved(limited.energy(UnitSquareMesh(16, 16), level=1.0))
    result = caught.value.result
    assert result.work.evaluations <= 50 and not result.converged
    assert result.constraint_values[0] == pytest.approx(1 + result.constraint_violations[0])
    assert result.constraint_violations[0] < result.history[0].violation


@pytest.mark.parametrize("nu", [1e-4, 1e-6])
def test_a_large_contact_set_and_a_cheap_control(nu):
    """The problem is convex, so signs and stationarity prove the minimum."""
    case = limited.ceiling(UnitSquareMesh(24, 24), nu)
    result = solved(case)
    state, multiplier = entries(result.state), entries(result.constraint_multipliers[0])
    assert result.iterations <= 10 and state.max() < 0.3 + 1e-8
    assert multiplier.min() == 0 and state[multiplier > 0] == pytest.approx(0.3)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_agree_with_a_dense_solver(seed):
    random, V = np.random.default_rng(seed), FunctionSpace(UnitIntervalMesh(8), "DG", 0)

    def field(values):
        return Function(V, val=values.copy())

    a, b, c, d, e = random.normal(size=(5, 8))
    feasible, u = random.uniform(-0.8, 0.8, 8), field(random.uniform(-1, 1, 8))

    def quantities(x, total, data, nodal):
        cost = total((x - data(a)) ** 2 + x**4) + total(data(b) * x) ** 2
        linear = total(data(c) * x), total(data(d) * x)
        return cost, *linear, total(x**2), nodal(x + x**3 / 3 + data(e))

    def dense(x):
        return quantities(x, np.mean, np.array, np.array)

    J, *taped = quantities(u, lambda f: assemble(f * dx), field, Function(V).interpolate)
    _, first, second, third, fourth = dense(feasible)
    limits = [(first, first), (second - 0.05, second + 0.1), (-np.inf, third + 0.05)]
    limits.append((-np.inf, fourth.max() + 0.01))
    constraints = [Constraint(q, *limit) for q, limit in zip(taped, limits, strict=True)]
    result = semismooth_newton(ReducedFunctional(J, Control(u)), -1, 1, constraints=constraints)
    expected = scipy.optimize.minimize(
        lambda x: dense(x)[0],
        feasible,
        method="SLSQP",
        bounds=[(-1, 1)] * 8,
        constraints=[
            scipy.optimize.NonlinearConstraint(lambda x, i=i: dense(x)[i], *limit)
            for i, limit in enumerate(limits, 1)
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert result.objective == pytest.approx(expected.fun, rel=1e-7)
    assert entries(result.control) == pytest.approx(expected.x, abs=1e-4)


def test_a_limited_state_converges_to_the_exact_solution():
    """Minimise ½‖u‖² with −y″ = u, y(0) = y(1) = 0 and y ≥ 2x(1 − x) − 1/4.

    The state touches at the middle alone, where the multiplier is a point mass: u is a tent.
    """
    errors = []
    for n in (16, 32, 64):
        V = FunctionSpace(UnitIntervalMesh(n), "P", 1)
        (x,), u, y, v = SpatialCoordinate(V.mesh()), Function(V), Function(V), TestFunction(V)
        solve((y.dx(0) * v.dx(0) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        rf = ReducedFunctional(assemble(u**2 / 2 * dx), Control(u))
        result = semismooth_newton(rf, constraints=Constraint(y, 2 * x * (1 - x) - 0.25))
        tent = 6 * min_value(x, 1 - x)
        with stop_annotating():
            assert errornorm(tent, result.control) < 1e-7
            errors.append(
                errornorm(0.75 * min_value(x, 1 - x) - min_value(x, 1 - x) ** 3, result.state)
            )
        multiplier = result.constraint_multipliers[0]
        assert entries(multiplier) @ lumped_mass(multiplier) == pytest.approx(-12)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.05)


def nearest(scale=1.0):
    """Half the squared distance from x₀, at the nodes."""
    V, x0, _ = square()
    u, target = Function(V), Function(V).interpolate(x0)
    J = assemble(Constant(scale / 2) * (u - target) ** 2 * LUMPED)
    return ReducedFunctional(J, Control(u)), u, target


@pytest.mark.parametrize("cost, unit", [(1, 1), (1e-9, 1e6), (1e8, 1e-7)])
def test_redundant_and_idle_constraints_do_no_harm_in_any_units(cost, unit):
    rf, u, target = nearest(cost)
    mean, x1 = unit * assemble(u * dx), SpatialCoordinate(u.function_space().mesh())[1]
    touching = assemble((u - target + 0.25) * x1 * LUMPED)  # zero at the solution anyway
    limit = 0.25 * unit
    constraints = [Constraint(mean, upper=limit), Constraint(2 * mean, 2 * limit, 2 * limit)]
    constraints += [Constraint(mean, upper=limit), Constraint(touching, lower=0.0)]
    result = semismooth_newton(rf, constraints=constraints)
    assert entries(result.control) == pytest.approx(entries(target) - 0.25, abs=1e-8)
    pull = np.dot(result.constraint_multipliers[:3], [1, 2, 1])
    assert pull * unit / cost == pytest.approx(0.25, rel=1e-6) and result.iterations <= 4


def test_with_an_l1_cost_and_in_a_maximisation():
    rf, u, target = nearest()
    mass, x = lumped_mass(u), entries(target)
    expected = np.maximum(x - 0.4, 0)  # shrunk by 0.3, and pulled down by 0.1
    limit = Constraint(assemble(u * dx), upper=float(mass @ expected))
    result = semismooth_newton(rf, -1, 1, {"l1_weight": 0.3}, constraints=limit)
    assert entries(result.control) == pytest.approx(expected, abs=1e-8)
    assert result.constraint_multipliers == pytest.approx([0.1])

    negated = ReducedFunctional(-rf.functional, rf.controls[0])
    problem = MaximizationProblem(negated, constraints=Constraint(assemble(u * dx), upper=0.25))
    assert entries(SemismoothNewtonSolver(problem).solve()) == pytest.approx(x - 0.25, abs=1e-8)


@pytest.mark.parametrize("history", ["kept", "scheduled", "stock"])
def test_the_state_is_limited_at_every_step_of_a_loop(history, tape):
    """ẏ = u − y at each node, so the last step binds."""
    V, x0, _ = square(2)
    if history == "scheduled":
        tape.enable_checkpointing(Revolve(4, 2))
    u, y, limits = Function(V), Function(V), []
    control, target = Control(u), Function(V).interpolate(x0)
    J = assemble((u - target) ** 2 * LUMPED)
    for _ in steps(4):
        y.assign(Function(V).assign(0.5 * y + 0.5 * u))
        limits.append(Constraint(y, upper=0.3))
    rf, parameters = ReducedFunctional(J, control), {"fast_tape": history != "stock"}
    result = semismooth_newton(rf, parameters=parameters, constraints=limits)
    assert entries(result.control) == pytest.approx(np.minimum(entries(target), 0.32), abs=1e-8)
    assert [entries(active).any() for active in result.constraint_active] == [False] * 3 + [True]


def test_one_field_of_a_mixed_state_is_limited():
    V, x0, _ = square()
    u, w, target = Function(V), Function(V * V), Function(V).interpolate(x0)
    (p, q), (r, s) = split(w), TestFunctions(V * V)
    solve(((p - u) * r + (q - 2 * p) * s) * dx == 0, w)
    rf = ReducedFunctional(assemble((u - target) ** 2 * LUMPED), Control(u))
    result = semismooth_newton(rf, constraints=Constraint(w.subfunctions[1], upper=1.2))
    assert entries(result.control) == pytest.approx(np.minimum(entries(target), 0.6), abs=1e-8)


@pytest.mark.parametrize("start", [0.0, 1e-5])
@pytest.mark.parametrize("pull", [0.0, 1.0])
def test_a_start_where_the_constraint_has_no_slope_is_not_called_infeasible(start, pull):
    u = Function(square(2, "DG", 0)[0]).assign(start)
    rf = ReducedFunctional(assemble((u - Constant(pull)) ** 2 * dx), Control(u))
    result = semismooth_newton(rf, constraints=Constraint(assemble(u**2 * dx), lower=4.0))
    assert result.objective == pytest.approx((2 - pull) ** 2)


def test_a_limited_state_with_hessian_actions_from_differences():
    V, x0, _ = square(4, "DG", 0)
    u, target = Function(V).assign(0.1), Function(V).interpolate(x0)
    rf = ReducedFunctional(assemble((u - target) ** 2 * dx), Control(u))
    result = semismooth_newton(rf, constraints=Constraint(cube(u), upper=0.125))
    assert "differences" in result.tape
    assert entries(result.control) == pytest.approx(np.minimum(entries(target), 0.5), abs=1e-7)


def test_a_quantity_that_a_moving_mesh_changes_is_within_reach():
    mesh = UnitSquareMesh(2, 2)
    with stop_annotating():
        reference = mesh.coordinates.copy(deepcopy=True)
    control = Control(h := Function(reference.function_space()))
    mesh.coordinates.assign(reference + h)
    area = Constraint(assemble(Constant(1.0) * dx(mesh)), 1.1, 1.1)
    rf = ReducedFunctional(assemble((inner(grad(h), grad(h)) + h**2) * dx), control)
    assert semismooth_newton(rf, constraints=area).constraint_values == pytest.approx([1.1])


def test_the_stock_tape_finds_the_same_point():
    fast, stock = (
        solved(limited.energy(UnitSquareMesh(6, 6), 2.9), {"fast_tape": is_fast})
        for is_fast in (True, False)
    )
    assert "stock" in stock.tape
    assert entries(stock.control) == pytest.approx(entries(fast.control), abs=1e-6)
    assert stock.constraint_multipliers == pytest.approx(fast.constraint_multipliers, abs=1e-6)
