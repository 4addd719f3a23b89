"""Changed data, frozen numbers and pruned tapes are never passed over in silence."""

import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_a_minimum, record
from models import number, smooth, solver_for
from programs import constant_set_again_after_the_end, cost, parts, response
from study import Study, field, heat, steady

from firedrake_bilinear import InputError, semismooth_newton

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(test_changes|study|models)")


def fitting(is_computed=False, schedule=None):
    """A tape, its model, and the data that it fits, which a block may have computed."""
    with stop_annotating():
        data = field(0.0 if is_computed else 1.0, n=2)

    def model(u):
        if is_computed and annotate_tape():
            data.interpolate(Constant(1.0) + 0 * SpatialCoordinate(data.function_space().mesh())[0])
        J = 0
        for _, y in heat([u] * 2):
            J += assemble(((y - data) ** 2 + u**2 / 100) * dx)
        return J

    return record(model, data.function_space(), schedule=schedule), model, data


CHANGES = {
    "by hand": lambda data: data.dat.data.fill(0.3),
    "untaped": lambda data: data.assign(0.3),
    "taped": lambda data: (continue_annotation(), data.assign(0.3), pause_annotation()),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("is_computed", [False, True])
@pytest.mark.parametrize("when", ["at once", "after a replay", "between solves", "stock"])
def test_data_changed_beside_the_tape_are_in_doubt(when, is_computed, change):
    rf, model, data = fitting(is_computed)
    parameters = {"fast_tape": when != "stock"}
    if when == "between solves":
        (solver := solver_for(rf, (0.1, 3))).solve()
    elif when == "after a replay":
        rf(smooth(rf, 0.9, 2))
    CHANGES[change](data)
    with pytest.warns(UserWarning, match=f"{data.name()}.* changed after.* tape the model again"):
        if when == "between solves":
            solver.solve()
        result = (
            solver.result if when == "between solves" else semismooth_newton(rf, 0.1, 3, parameters)
        )
    assert result.doubts
    data.assign(1.0)
    assert_is_a_minimum(result, model, 0.1, 3)


@pytest.mark.parametrize("is_computed", [False, True])
def test_data_changed_under_a_schedule_are_followed_or_in_doubt(is_computed):
    rf, model, data = fitting(is_computed, Revolve(2, 1))
    data.assign(0.3)
    with pytest.warns(UserWarning, match=data.name()):
        assert semismooth_newton(rf, 0.1, 3).doubts


@pytest.mark.parametrize("is_first", [True, False])
def test_data_updated_through_a_control_are_followed(is_first):
    rf, model, data = fitting()
    handle = Control(data)
    for level in (0.3, 0.6) if is_first else (1.0, 0.3):
        handle.update(Function(data.function_space()).assign(level))
        result = semismooth_newton(rf, 0.1, 3)
        assert not result.doubts
    data.assign(level)
    assert_is_a_minimum(result, model, 0.1, 3)
    assert not semismooth_newton(rf, 0.1, 3).doubts


def test_an_update_of_what_a_block_computes_is_in_doubt():
    rf, _, data = fitting(is_computed=True)
    semismooth_newton(rf, 0.1, 3)
    Control(data).update(Function(data.function_space()).assign(0.3))
    with pytest.warns(UserWarning, match="changed after"):
        semismooth_newton(rf, 0.1, 3)


@pytest.mark.parametrize("what", ["a DirichletBC", "mesh's coordinates", "factor"])
def test_other_things_that_the_tape_has_copied_are_watched_too(what):
    V, factor = field(n=2).function_space(), Constant(2.0, name="factor")
    bc = DirichletBC(V, 1.0, 1)
    rf = record(lambda u: response(Function(V).assign(factor * u), u, bc), V)
    first = semismooth_newton(rf, 0.1, 3)
    if what == "factor":
        factor.assign(3.0)
    elif what == "a DirichletBC":
        bc.set_value(2.0)
    else:
        V.mesh().coordinates.dat.data[:] *= 2
    with pytest.warns(UserWarning, match=what):
        assert semismooth_newton(rf, 0.1, 3).objective == pytest.approx(first.objective)


def test_a_constant_that_the_model_sets_after_its_end_is_held_until_the_user_changes_it():
    rf = record(constant_set_again_after_the_end, field().function_space())
    with pytest.warns(UserWarning, match="value that the model saw"):
        assert_is_a_minimum(semismooth_newton(rf, 0.1, 3), constant_set_again_after_the_end, 0.1, 3)
    (k,) = (t for t in rf.tape.get_blocks()[1].rhs.terminal_numbering() if isinstance(t, Constant))
    k.assign(3.0)
    assert_is_a_minimum(semismooth_newton(rf, 0.1, 3), lambda u: response(3 * u, u), 0.1, 3)


def diffusion(coefficient):
    def program(limit, k, u):
        V, y, w, v, x = parts(u)
        solve((coefficient(k, V) * inner(grad(w), grad(v)) + w * v) * dx == u * v * dx, y)
        return cost(y, u) + 0.01 * (k - 0.4) ** 2

    return program


def assigned(k, V):
    return number(V.mesh(), 0.0).assign(k)


@pytest.mark.parametrize(
    "coefficient, start",
    [
        (lambda k, V: k, 1.0),
        (lambda k, V: 1 + k, 0.0),
        (lambda k, V: k, 0.5),
        (lambda k, V: exp(k), 0.3),
        (lambda k, V: Constant(float(k)), 0.5),
        (lambda k, V: assigned(k, V) + k, 0.5),
        (lambda k, V: assigned(k, V) * (k * k), 2.0),
    ],
)
def test_a_number_control_that_a_form_has_frozen_is_in_doubt(coefficient, start):
    with pytest.warns(UserWarning, match="plain float"):
        assert (
            Study(diffusion(coefficient), AdjFloat(start), field(n=2), bounds=(0.01, 3))
            .solve()
            .doubts
        )


def boundary_value(limit, k, u):
    return response(u, u, DirichletBC(u.function_space(), 2 * k, 1))


def largest_of_two(limit, bound, u):
    y = steady(u)
    for part in (ds(1), ds(2)):
        limit(assemble((y - 1) ** 2 * part) - bound, upper=0)
    return bound + assemble(u**2 * dx)


@pytest.mark.parametrize(
    "program, start",
    [
        (diffusion(assigned), 1.0),
        (boundary_value, 1.0),
        (boundary_value, 0.0),
        (largest_of_two, 2.0),
    ],
)
def test_a_number_control_that_is_on_the_tape_is_followed_without_doubt(program, start):
    study = Study(program, AdjFloat(start), field(0.3, n=2), bounds=(0, 3))
    study.assert_is_optimal(study.solve())


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_a_mean_that_a_form_has_frozen_is_in_doubt_whatever_its_value(start):
    def model(u):
        return cost(steady(u) - assemble(u * dx), u)

    with pytest.warns(UserWarning, match="plain float"):
        assert semismooth_newton(record(model, field(n=2).function_space(), start)).doubts


def through_a_boundary_expression(u):
    return response(1, u, DirichletBC(u.function_space(), 2 * u, 1))


def through_a_function_in_a_boundary_expression(u):
    V = u.function_space()
    return response(u, u, DirichletBC(V, 2 * Function(V).interpolate(u**2), 1))


def through_a_constant(u):
    return response(u * Constant(0.0).assign(assemble(u * dx)), u)


@pytest.mark.parametrize(
    "model, flag",
    [
        (through_a_boundary_expression, pytest.raises(InputError, match="optimize_tape")),
        (
            through_a_function_in_a_boundary_expression,
            pytest.raises(InputError, match="optimize_tape"),
        ),
        (through_a_constant, pytest.warns(UserWarning, match="optimize_tape")),
    ],
)
def test_a_tape_that_pruning_has_broken_is_flagged(model, flag):
    rf = record(model, field().function_space())
    rf.optimize_tape()
    with flag:
        semismooth_newton(rf, 0.1, 3)


def test_a_tape_with_nothing_left_to_check_against_is_in_doubt():
    def model(u):
        J = response(u, u)
        u.assign(1.0)
        return J

    rf = record(model, field().function_space())
    rf(smooth(rf, 0.9, 2))
    with pytest.warns(UserWarning, match="could not be checked"):
        semismooth_newton(rf, 0.1, 3)
    assert not semismooth_newton(rf, 0.1, 3, model=model).doubts


@pytest.mark.parametrize(
    "model",
    [
        lambda u: cost(steady(u) * exp(-assemble(u * dx)), u),
        lambda u: cost(y := steady(u), u) + 0.1 * sqrt(1 + assemble(y * y * dx)),
    ],
)
@pytest.mark.parametrize("is_pruned", [False, True])
def test_a_number_that_ufl_has_worked_on_is_in_doubt(model, is_pruned):
    rf = record(model, field(n=2).function_space(), 0.37)
    if is_pruned:
        rf.optimize_tape()
    with pytest.warns(UserWarning, match="plain float"):
        assert semismooth_newton(rf, 0.1, 3).doubts


def test_a_printed_number_and_typed_floats_raise_no_doubt():
    def model(u):
        print(norm(y := steady(u)))
        return cost(y * sin(2 * pi * u / 3) / sqrt(2), u) / 7

    assert not semismooth_newton(record(model, field(n=2).function_space(), 0.37), 0.1, 1).doubts


def test_pruned_data_are_in_doubt_but_not_refused():
    def model(u):
        data = Function(u.function_space()).interpolate(
            SpatialCoordinate(u.function_space().mesh())[0]
        )
        return response(u + data, u)

    rf = record(model, field().function_space())
    rf.optimize_tape()
    with pytest.warns(UserWarning, match="optimize_tape"):
        assert_is_a_minimum(semismooth_newton(rf, 0.1, 3), model, 0.1, 3)


def test_a_constant_changed_after_a_replay_is_followed_into_the_data():
    k = Constant(1.0)

    def model(u):
        V, y, w, v, x = parts(u)
        return response(u + Function(V).interpolate(k * x[0]), u)

    rf = record(model, field().function_space())
    rf(smooth(rf, 0.9, 2))
    k.assign(3.0)
    with pytest.warns(UserWarning, match="present value"):
        assert_is_a_minimum(semismooth_newton(rf, 0.1, 3), model, 0.1, 3)


def test_a_boundary_value_set_before_the_first_solve_is_in_doubt():
    bc = DirichletBC(V := field().function_space(), 1.0, 1)
    rf = record(lambda u: response(u, u, bc), V)
    bc.set_value(0.4)
    with pytest.warns(UserWarning, match="in a DirichletBC changed"):
        semismooth_newton(rf, 0.1, 3)
