"""Derivatives of the optimum, against whole solves of the model taped anew."""

import warnings

import numpy as np
import pytest
from estimates import harvest, on_tape, reaction, solver_of, sweeps
from firedrake import *
from firedrake.adjoint import *
from judge import pairing
from models import entries, number, square

from firedrake_bilinear import (
    AtOptimum,
    Constraint,
    InputError,
    NotConvergedError,
    SemismoothNewtonSolver,
    semismooth_newton,
)
from scripts.benchmark.cases.inversions import wells


def solved_anew(features, value, n):
    with set_working_tape(Tape()):
        problem = reaction(set(features) - {"stock", "schedule"}, value, n)
        problem.solver.solve()
    result = problem.solver.result
    with stop_annotating():  # the quantity, without the tape
        a = SpatialCoordinate(result.control.function_space().mesh())[0]
        V, v = result.control.function_space(), TestFunction(result.control.function_space())
        b, u, y, old = SpatialCoordinate(V.mesh())[1], result.control, Function(V), Function(V)
        p = number(V.mesh(), value)
        F = (y - old + y**3 + u * y - 2 * p * (a + b**2)) * v + 0.1 * inner(grad(y), grad(v))
        for _ in range(2):
            solve(F * dx == 0, y, solver_parameters={"snes_rtol": 1e-13})
            old.assign(y)
        return np.array([result.objective, assemble(p * u * y * a * dx)])


def along_one(dual):
    """The derivative if the whole parameter rises by one."""
    if isinstance(dual, float):
        return float(dual)
    with dual.dat.vec_ro as vec:
        return vec.sum()


def check_against_whole_solves(features):
    h, n = 1e-4, 2 if "stock" in features else 6
    below, here, above = (solved_anew(features, 1.0 + step, n) for step in (-h, 0, h))
    problem = reaction(features, n=n)
    for i, quantity in enumerate((None, problem.quantity)):
        optimum = AtOptimum(problem.solver, problem.parameter, quantity)
        assert optimum(1.0) == pytest.approx(here[i], rel=1e-7)
        slope = along_one(optimum.derivative())
        assert slope == pytest.approx((above - below)[i] / (2 * h), rel=1e-5)
        if quantity is not None and "stock" in features:
            break  # that Hessian is a difference of such slopes, on any tape
        curvature = along_one(optimum.hessian(1.0))
        assert optimum(1 + h) == pytest.approx(above[i], rel=1e-7)
        ahead = along_one(optimum.derivative())
        assert curvature == pytest.approx((ahead - slope) / h, rel=5e-3)


@pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")
@pytest.mark.parametrize(
    "features",
    [
        ("float", "H1"),
        ("computed", "bounds", "L1"),
        ("field", "bounds", "H1", "budget"),
        ("maximised", "budget"),
        ("ceiling",),
        ("moving limit", "computed"),
        ("schedule", "bounds", "budget", "computed"),
        ("stock", "bounds", "budget", "computed"),
        ("pyadjoint's",),
    ],
    ids=" ".join,
)
def test_the_derivatives_are_those_of_whole_solves(features):
    check_against_whole_solves(features)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("features", [("field", "bounds", "budget"), ("float", "ceiling")], ids=str)
def test_so_they_are_on_two_ranks(features):
    check_against_whole_solves(features)


def test_the_harvest_has_its_reference_derivatives():
    problem = harvest()
    problem.solver.solve()
    parameters = [problem.nu, problem.strength]
    cost, forecast = (AtOptimum(problem.solver, parameters, q) for q in (None, problem.forecast))
    assert entries(cost.derivative()) == pytest.approx([0.43285508, 0.015193123], rel=1e-6)
    assert entries(forecast.derivative()) == pytest.approx([-0.90833277, 0.0048381945], rel=1e-6)
    assert sweeps(cost.work) == 1 and sweeps(forecast.work) <= 10


def test_so_have_the_wells():
    """From central differences of whole solves with the steps 0.01 and 0.005, extrapolated."""
    problem = wells()
    solver, quantities = solver_of(problem.rf), (None, problem.validation, problem.forecast)
    slopes = [along_one(AtOptimum(solver, problem.weight, q).derivative()) for q in quantities]
    assert slopes == pytest.approx([7.11512944, -0.62855625, -1.03290509e-3], rel=1e-6)


def test_cross_validation_is_one_line():
    problem = wells(16)
    validation = AtOptimum(solver_of(problem.rf), problem.weight, problem.validation)
    best = float(semismooth_newton(validation, 0.1, 1e3, {"tolerance": 1e-5}).control)

    def anew(weight):
        with set_working_tape(Tape()):
            other = wells(16, weight)
            solver_of(other.rf).solve()
        return on_tape(other.validation)

    assert anew(best) < min(anew(0.98 * best), anew(1.02 * best))


@pytest.mark.parametrize("is_of_cost", [True, False])
def test_taylors_test_has_its_orders(is_of_cost):
    problem = reaction(("field", "H1"))
    optimum = AtOptimum(problem.solver, problem.parameter, None if is_of_cost else problem.quantity)
    with stop_annotating():
        V = problem.parameter.control.function_space()
        p, h = Function(V).assign(1.0), Function(V).interpolate(3 + SpatialCoordinate(V.mesh())[0])
    assert taylor_test(optimum, p, h) > 1.9
    assert min(taylor_to_dict(optimum, p, h)["R2"]["Rate"]) > 2.8
    optimum(p)
    assert optimum.tlm(h) == pytest.approx(pairing(optimum.derivative(), h))


def test_a_warm_solve_is_cheaper_and_leaves_the_users_function_alone():
    problem = wells(16)
    solver = solver_of(problem.rf)
    solver.solve()
    cold, optimum = sweeps(solver.result.work), AtOptimum(solver, problem.weight)
    optimum(1.2)
    assert sweeps(optimum.work) < cold / 2 and solver.result.converged
    assert float(problem.weight.control) == 1 and float(problem.weight.tape_value()) == 1.2


def shifted(value=0.5, bounds=None, limit=None, model=False, **settings):
    """u = p, where nothing stops it."""
    V = square(3)[0]
    u, p = Function(V), number(V.mesh(), value)

    def cost(u):
        return assemble(((u - p) ** 2 + sqrt(p)) * dx)

    rf, mean = ReducedFunctional(cost(u), Control(u)), assemble(u * dx)
    constraints = None if limit is None else [Constraint(mean, upper=limit)]
    with stop_annotating():
        bounds = bounds(u, p) if callable(bounds) else bounds
    solver = solver_of(rf, bounds, constraints, model=cost if model else None, **settings)
    return solver, Control(p), mean


@pytest.mark.parametrize("held", [{"bounds": (0, 0.5)}, {"limit": 0.5}], ids=str)
@pytest.mark.parametrize("value", [0.4, 0.5, 0.6])
def test_a_degenerate_optimum_gives_a_warning(value, held):
    optimum = AtOptimum(*shifted(value, **held))
    with (
        pytest.warns(match="one side") if value == 0.5 else warnings.catch_warnings(action="error")
    ):
        slope = along_one(optimum.derivative())
    assert value == 0.5 or slope == pytest.approx(float(value < 0.5), abs=1e-7)


def test_it_follows_what_has_changed_since_the_solve():
    solver, p, mean = shifted(bounds=lambda u, p: (0, u.copy(deepcopy=True).assign(1.0)))
    solver.solve()
    p.update(number(p.control.function_space().mesh(), 0.25))
    optimum = AtOptimum(solver, p)
    assert along_one(optimum.derivative()) == pytest.approx(1.0)
    solver.problem.bounds[0][1].assign(0.05)
    assert along_one(optimum.derivative()) == pytest.approx(1.4)


@pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")
def test_the_model_verifies_each_solve():
    solver, p, mean = shifted(model=True)
    assert AtOptimum(solver, p, mean)(0.7) == pytest.approx(0.7)
    assert solver.result.verified and float(p.control) == 0.5
    solver.solve()
    assert solver.result.verified


def test_a_failed_solve_loses_nothing():
    solver, p, mean = shifted()
    optimum = AtOptimum(solver, p, mean)
    optimum(0.5)
    with pytest.raises(NotConvergedError):
        optimum(-1.0)
    assert float(p.tape_value()) == 0.5 and along_one(optimum.derivative()) == pytest.approx(1)


def test_bad_input_is_named():
    solver, p, mean = shifted()
    mesh, u = p.control.function_space().mesh(), solver.problem.reduced_functional.controls[0]
    for arguments, message in [
        ((solver.problem, p), "SemismoothNewtonSolver"),
        ((solver, p.control), r"Control\(p\)"),
        ((solver, [p, p]), "twice"),
        ((solver, u), "is a control"),
        ((solver, Control(mean)), "depends on one"),
        ((solver, Control(number(mesh, 1.0))), "Nothing depends"),
        ((solver, p, float(mean)), "plain float"),
        (shifted(bounds=lambda u, p: (0, p))[:2], "in a bound"),
    ]:
        with pytest.raises(InputError, match=message):
            AtOptimum(*arguments)
    for value in ([1.0, 2.0], u.control, np.nan, "1"):
        with pytest.raises(InputError, match="parameter|Parameter"):
            AtOptimum(solver, p)(value)


def test_an_optimum_that_turns_into_a_maximum_is_left():
    V, *_ = square(4, "DG", 0)
    a, p = Function(V).assign(1.0), number(V.mesh(), 1.0)
    rf = ReducedFunctional(assemble((a**4 + p * a**2) * dx), Control(a))
    optimum = AtOptimum(solver_of(rf), Control(p))
    assert [optimum(1.0), optimum(-2.0)] == pytest.approx([0, -1], abs=1e-9)


def test_limits_that_depend_on_each_other_give_a_warning():
    """Each has a multiplier, but raising one of them alone changes nothing."""
    V, *_ = square(4, "DG", 0)
    u, limits = Function(V), [AdjFloat(0.5), AdjFloat(0.5)]
    rf = ReducedFunctional(assemble((u - 1) ** 2 * dx), Control(u))
    constraints = [Constraint(assemble(u * dx), upper=limit) for limit in limits]
    solver = SemismoothNewtonSolver(MinimizationProblem(rf, constraints=constraints))
    with pytest.warns(match="depend on each other"):
        slopes = AtOptimum(solver, list(map(Control, limits))).derivative()
    assert sum(slopes) == pytest.approx(-1)
