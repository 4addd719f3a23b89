"""Limits are values on the tape, and each entry meets its own. The judge is the program itself."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from models import entries, number
from programs import cost
from study import Study, field, flat, heat, steady

from firedrake_bilinear import (
    Constraint,
    InfeasibleError,
    InputError,
    SemismoothNewtonSolver,
    semismooth_newton,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(test_limits|study)")


def real(u, value):
    return number(u.function_space().mesh(), value)


CEILINGS = {
    "Constant": (lambda u: Constant(0.0), lambda c, value: c.assign(value), lambda c, x: c),
    "untaped": (lambda u: Constant(0.0), lambda c, v: c.assign(v, annotate=False), lambda c, x: c),
    "number": (lambda u: real(u, 0.0), lambda c, value: c.assign(value), lambda c, x: c),
    "by hand": (lambda u: field_like(u), lambda c, value: c.dat.data.fill(value), lambda c, x: c),
    "expression": (lambda u: Constant(0.0), lambda c, v: c.assign(v), lambda c, x: c * (1 + x[1])),
}


def field_like(u):
    return Function(u.function_space())


@pytest.mark.parametrize("kind", CEILINGS)
def test_a_ceiling_that_rises_in_time_keeps_each_steps_value(kind):
    make, advance, use = CEILINGS[kind]

    def program(limit, u):
        J, ceiling, x = 0, make(u), SpatialCoordinate(u.function_space().mesh())
        for step, y in heat([u] * 3):
            advance(ceiling, 0.1 * (step + 1) ** 2)
            limit(y, upper=use(ceiling, x))
            J += cost(y, u)
        advance(ceiling, 7.0)
        return J

    schedule = Revolve(3, 1) if kind == "Constant" else None
    study = Study(program, field(n=2), bounds=(-1, 3), schedule=schedule)
    study.assert_is_optimal(result := study.solve())
    assert entries(result.constraint_active[0]).any()


def test_a_limit_on_one_step_keeps_that_steps_value():
    def program(limit, u):
        J, ceiling = 0, Constant(0.2)
        for step, y in heat([u] * 3):
            if step == 0:
                limit(y, upper=ceiling)
            ceiling.assign(step + 1.0)
            J += cost(y, u)
        return J

    study = Study(program, field(n=2))
    study.assert_is_optimal(study.solve())


def capacity(limit, c, u):
    limit(u, upper=c)
    return cost(steady(u), u) + assemble(0.3 * c**2 * dx)


def both_sides(limit, c, u):
    x = SpatialCoordinate(u.function_space().mesh())
    limit(y := steady(u), 1 - c, 1 + Constant(0.5) * c * (1 + x[1]))
    return cost(y, u) + assemble(0.3 * c**2 * dx)


def equality(limit, c, u):
    limit(assemble(u * dx), level := 2 * c, level)
    return cost(steady(u), u) + assemble(0.3 * c**2 * dx)


def two_numbers(limit, c, u):
    y = steady(u)
    limit(assemble(y**2 * dx), upper=assemble(c * u * dx) - 0.2)
    return cost(y, u) + assemble(0.3 * c**2 * dx)


def earlier_state(limit, c, u):
    J, before = assemble((c - 1) ** 2 * dx), field_like(u)
    for _, y in heat([u, Function(u.function_space()).assign(u - 2 * c)]):
        limit(y, lower=before)
        J += cost(y, u)
        before.assign(y)
    return J


def one_field_of_two(limit, c, u):
    pair = Function(u.function_space() * u.function_space())
    pair.interpolate(as_vector([y := steady(u), u]))
    limit(pair, (0.3, None), (None, c))
    return cost(y, u) + assemble(0.3 * c**2 * dx)


def demand_that_is_data(limit, c, u):
    limit(field_like(u).assign(1.5), upper=u + c)
    return cost(steady(u), u) + assemble(0.3 * c**2 * dx)


@pytest.mark.parametrize(
    "program",
    [
        capacity,
        both_sides,
        equality,
        two_numbers,
        earlier_state,
        one_field_of_two,
        demand_that_is_data,
    ],
)
def test_a_limit_that_depends_on_a_control_is_differentiated(program):
    u = field(0.1, n=2)
    study = Study(program, real(u, 1.0), u)
    study.assert_is_optimal(result := study.solve())
    assert flat(*result.constraint_active).any() and max(result.constraint_violations) < 1e-8
    again = study.solve_function()
    assert again.verified and again.objective == pytest.approx(result.objective, rel=1e-7)


def test_a_moving_limit_reports_the_quantity_and_resumes(tmp_path):
    u, path = field(n=2), tmp_path / "run.h5"
    first, second = (Study(capacity, real(u, 1.0), u).solve(checkpoint=path) for _ in range(2))
    assert entries(first.constraint_values[0]) == pytest.approx(entries(first.control[1]))
    assert entries(first.constraint_multipliers[0]).max() > 0 and second.work.evaluations == 1
    with pytest.raises(InputError, match="stock tape a limit cannot depend"):
        Study(capacity, real(u, 1.0), u).solve({"fast_tape": False})


def test_a_limit_that_restates_its_own_number_is_held():
    u = field(0.5)
    rf, volume = ReducedFunctional(cost(steady(u), u), Control(u)), assemble(u * dx)
    with pytest.warns(UserWarning, match="held at its taped value"):
        result = semismooth_newton(rf, constraints=Constraint(volume, upper=0.8 * assemble(u * dx)))
    assert assemble(result.control * dx) == pytest.approx(0.4)


@pytest.mark.parametrize("kind", ["Constant", "Function", "expression", "attribute"])
@pytest.mark.parametrize("is_annotated", [True, False])
def test_a_limit_changed_between_solves_is_followed(kind, is_annotated):
    u = field(n=2)
    ceiling = field_like(u).assign(0.9) if kind == "Function" else Constant(0.9)
    rf = ReducedFunctional(cost(y := steady(u), u), Control(u))
    limit = Constraint(y, upper=1.0 * ceiling + 0 if kind == "expression" else ceiling)
    solver = SemismoothNewtonSolver(MinimizationProblem(rf, constraints=limit))
    for value in (0.7, 0.4, 0.5):
        if kind == "attribute":
            limit.upper = value
        else:
            ceiling.assign(value, annotate=is_annotated)
        solver.solve()
        for result in solver.result, semismooth_newton(rf, constraints=limit):
            with stop_annotating():
                assert entries(steady(result.control)).max() == pytest.approx(value, abs=1e-8)


def test_changing_a_limit_that_the_model_sets_is_in_doubt():
    ceiling = Constant(0.0)

    def program(limit, u):
        for step, y in heat([u] * 2):
            limit(y, upper=ceiling.assign(step + 0.2))
        return cost(y, u)

    study = Study(program, field(n=2))
    assert not study.solve().doubts
    ceiling.assign(0.1)
    with pytest.warns(UserWarning, match="make its Constraint again"):
        assert study.solve().doubts


@pytest.mark.parametrize("far", [1e20, 1e12, 1e30, np.inf])
def test_a_ceiling_holds_however_far_off_it_is_elsewhere(far):
    u = field()
    ceiling = field_like(u)
    ceiling.dat.data[:] = np.where(
        entries(u.function_space().mesh().coordinates)[::2] > 0.5, 0.5, far
    )

    def program(limit, u):
        limit(y := steady(u), -1e20, ceiling)
        return cost(y, u)

    study = Study(program, u)
    study.assert_is_optimal(study.solve())


@pytest.mark.parametrize("level", [0.0, 0.3])
@pytest.mark.parametrize("is_mixed", [True, False])
def test_a_small_field_is_held_beside_a_large_one(is_mixed, level):
    def program(limit, u):
        V, y = u.function_space(), steady(u)
        pair = Function(V * V if is_mixed else VectorFunctionSpace(V.mesh(), "P", 1))
        limit(pair.interpolate(as_vector([1e9 * y, y - 0.8 + level])), upper=(2e9, level))
        return cost(y, u)

    study = Study(program, field(n=2))
    study.assert_is_optimal(study.solve())


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_small_entries_are_held_beside_large_ones_of_the_same_field(level):
    def program(limit, u):
        y, is_left = steady(u), SpatialCoordinate(u.function_space().mesh())[0] < 0.4
        quantity = field_like(u).interpolate(conditional(is_left, 1e9 * y, y - 0.8 + level))
        limit(quantity, upper=conditional(is_left, 2e9, level))
        return cost(y, u)

    study = Study(program, field(n=2))
    study.assert_is_optimal(study.solve())


def test_1e20_is_no_limit_and_a_larger_limit_stands():
    u = field(n=1, element=("DG", 0))
    rf, huge = ReducedFunctional(assemble((u - 5) ** 2 * dx), Control(u)), 1e20 * assemble(u * dx)
    for limit, expected in (1e20, 5), (3e20, 3):
        result = semismooth_newton(rf, constraints=Constraint(huge, upper=limit))
        assert entries(result.control) == pytest.approx(expected)


def late_heater(floor):
    def program(limit, u):
        J = 0
        for _, y in heat([field_like(u), u, u]):
            limit(y, floor, 0.6)
            J += cost(y, u)
        limit(assemble(field_like(u) * dx), upper=1)
        return J

    return program


@pytest.mark.parametrize("fast", [True, False])
def test_a_constraint_that_no_control_reaches_holds_or_is_infeasible(fast):
    study = Study(late_heater(None), field(n=2), bounds=(-1, 3))
    study.assert_is_optimal(study.solve({"fast_tape": fast}))
    with pytest.raises(InfeasibleError, match=r"constraint 0 \(on 'y'\) by 0.1, which no control"):
        Study(late_heater(0.1), field(n=2)).solve({"fast_tape": fast})


def test_a_constraint_made_before_the_solve_is_refused_or_in_doubt():
    def program(guess):
        def run(limit, u):
            y, v = field_like(u), TestFunction(u.function_space())
            limit(y.assign(0.1) if guess else y, upper=0.5)
            solve((y + y**3 - u) * v * dx == 0, y)
            return cost(y, u)

        return Study(run, field(n=2))

    with pytest.raises(InputError, match="not on the functional's tape"):
        program(guess=False).solve()
    with pytest.warns(UserWarning, match="only a first guess"):
        assert program(guess=True).solve_function().doubts
