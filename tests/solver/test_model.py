"""A model given as a function is taped privately, and run again at the result."""

import numpy as np
import programs
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_a_minimum, record
from models import entries, factorisations
from programs import a, cost, parts
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from study import field, heat, steady

from firedrake_bilinear import (
    Constraint,
    InfeasibleError,
    InputError,
    NotConvergedError,
    SemismoothNewtonSolver,
    VerificationError,
    check_tape,
    semismooth_newton,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_model")


@pytest.fixture(autouse=True)
def like_a_new_script():
    pause_annotation()


def minimise(model, parameters=None, **options):
    return semismooth_newton(model, 0.1, 3, parameters, start=field(0.5, 4), **options)


def plain(u):
    return cost(steady(u), u)


def nonlinear(u, **parameters):
    V, y, w, v, x = parts(u)
    solve(a(y, v) + (y**3 - 3 * u) * v * dx == 0, y, solver_parameters=parameters)
    return cost(y, u)


def branching(u):
    return cost(
        steady(Function(u.function_space()).assign(u * (1.1 if assemble(u * dx) > 0.6 else 1))), u
    )


def test_a_function_is_verified_on_the_stock_tape():
    result = minimise(nonlinear, {"fast_tape": False})
    assert result.verified and "stock" in result.tape
    assert_is_a_minimum(result, nonlinear, 0.1, 3)


@pytest.mark.parametrize("is_annotating", [True, False])
def test_a_function_is_solved_and_verified_in_four_runs(is_annotating, tape):
    start, runs = field(0.0, 4), []

    def model(u):
        runs.append((annotate_tape(), entries(u)))
        J = nonlinear(u)
        u.assign(7.0)
        return J

    if is_annotating:
        continue_annotation()
    result = semismooth_newton(model, 0.1, 3, start=start)
    assert annotate_tape() == is_annotating and get_working_tape() is tape
    assert not tape.get_blocks() and not entries(start).any()
    assert result.verified and "verified" in repr(result) and not result.doubts
    assert [is_taped for is_taped, _ in runs] == [True, False, False, False]
    assert result.work.model_runs == 4
    assert all(u.min() >= 0.1 and u.max() <= 3 for _, u in runs)
    assert np.array_equal(runs[-1][1], entries(result.control))
    pause_annotation()
    assert_is_a_minimum(result, nonlinear, 0.1, 3)


@pytest.mark.parametrize("fast", [True, False])
def test_a_tape_of_the_users_is_verified_by_its_model(fast):
    rf, parameters = record(nonlinear, field(n=4).function_space()), {"fast_tape": fast}
    assert not semismooth_newton(rf, 0.1, 3, parameters).verified
    result = semismooth_newton(rf, 0.1, 3, parameters, model=nonlinear)
    assert result.verified and result.work.model_runs == 3
    assert entries(rf.controls[0].tape_value()) == pytest.approx(entries(result.control))

    rf.scale = -2.0
    problem = MaximizationProblem(rf, bounds=(0.1, 3))
    solver = SemismoothNewtonSolver(problem, parameters, model=nonlinear)
    solver.solve()
    assert solver.result.verified and solver.certify().is_strict_local_minimum


def test_a_start_also_serves_a_tape():
    rf = record(plain, field().function_space())
    start = Function(rf.controls[0].control.function_space()).assign(2.0)
    assert semismooth_newton(rf, start=start).history[0].objective == pytest.approx(plain(start))


def test_a_branch_is_taped_again():
    seen = []
    result = minimise(branching, callback=lambda so_far: seen.append(so_far.iterations))
    assert result.verified and seen == list(range(result.iterations + 1))
    assert_is_a_minimum(result, branching, 0.1, 3)


def more_steps_for_a_larger_control(u):
    for _, y in heat([u] * (2 if entries(u).max() < 1 else 3)):
        limit = Constraint(y, upper=1.2)
    return cost(y, u), [limit] * (1 if entries(u).max() < 1 else 2)


def test_a_branch_may_change_the_steps_and_the_constraints():
    result = minimise(more_steps_for_a_larger_control)
    assert result.verified and len(result.constraint_values) == 2
    assert result.objective == pytest.approx(more_steps_for_a_larger_control(result.control)[0])


def test_an_early_stop_is_verified_on_its_own_branch(tmp_path):
    start, path = field(0.5, 4), tmp_path / "run.h5"
    result = semismooth_newton(
        branching, 0.1, 3, start=start, checkpoint=path, callback=lambda r: r.iterations == 1
    )
    assert result.verified and result.iterations == 1 and not result.converged
    assert result.objective == pytest.approx(branching(result.control))
    with pytest.raises(NotConvergedError, match="max_iterations") as caught:
        semismooth_newton(branching, 0.1, 3, {"max_iterations": 1}, start=start)
    assert caught.value.result.verified and caught.value.result.iterations == 1

    resumed = semismooth_newton(branching, 0.1, 3, start=start, checkpoint=path)
    assert resumed.verified and resumed.history[0] == result.history[0]
    runs = [minimise(plain, checkpoint=tmp_path / "plain.h5").work.model_runs for _ in range(2)]
    assert runs == [4, 4]


def clipped(u):
    y = steady(u)
    y.dat.data[:] = np.minimum(y.dat.data_ro, 1.0)
    return cost(y, u)


def frozen_norm(u):
    return cost(y := steady(u), u) + 0.1 * float(sqrt(assemble(y * y * dx)))


def frozen_slope(u):
    """Its value is right everywhere that it is taped, and only its slope is wrong."""
    mean = assemble(u * dx)
    return plain(u) + 0.1 * (mean - float(mean))


def limit_by_hand(u):
    return cost(y := steady(u), u), [Constraint(y, upper=0.5 + 0.5 * entries(u).mean())]


def constraint_by_hand(u):
    copy = Function(u.function_space()).assign(u)
    copy.dat.data[:] = np.minimum(copy.dat.data_ro, 0.6)
    return plain(u), [Constraint(copy, upper=2.0)]


def no_minimum_on_either_branch(u):
    return assemble((u - (0.2 if assemble(u * dx) > 1 else 2.0)) ** 2 * dx)


@pytest.mark.filterwarnings("ignore:The number")
@pytest.mark.parametrize(
    "model, words",
    [
        (clipped, r"J is .* the solve that gives 'y', at study.py, line \d+"),
        (frozen_norm, "first step that differs is the arithmetic .* test_model.py, line"),
        (frozen_slope, "first step that differs is the arithmetic"),
        (limit_by_hand, "upper limit of constraint 0 differs"),
        (constraint_by_hand, "constraint 0 differs .* the value that a constraint saw"),
        (no_minimum_on_either_branch, "lie where it switches"),
    ],
)
def test_what_no_tape_records_is_an_error_with_the_result(model, words):
    with pytest.raises(VerificationError, match=words) as caught:
        minimise(model)
    result = caught.value.result
    assert not result.verified and not result.converged and result.iterations > 0


@pytest.mark.parametrize(
    "right",
    [
        lambda u: nonlinear(u, snes_rtol=1e-2),
        lambda u: programs.response(
            u, u, solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-3}
        ),
        lambda u: programs.response(u, u, solver_parameters={"pc_type": "sor", "ksp_atol": 1e-4}),
        lambda u: nonlinear(u) + 1e4,
    ],
    ids=["newton", "krylov", "absolute", "constant"],
)
def test_neither_a_loose_solver_nor_a_constant_in_j_hides_a_fault(right):
    assert minimise(right).work.model_runs == 4
    with pytest.raises(VerificationError, match="J is"):
        minimise(lambda u: right(u) + 1e-3 * entries(u).mean())


def test_a_wrong_slope_alone_is_found():
    """The tape is made at its own minimum, so that the values agree there."""

    def model(u):
        return plain(u) + 0.01 * (entries(u).mean() - level)

    start = minimise(plain).control
    level = entries(start).mean()
    with pytest.raises(VerificationError, match="next to the result.* the arithmetic"):
        semismooth_newton(model, 0.1, 3, start=start)


def test_a_users_tape_on_another_branch_is_not_taped_again():
    rf = record(branching, field(n=4).function_space())
    with pytest.raises(
        VerificationError, match="the assign that gives .* another branch"
    ) as caught:
        semismooth_newton(rf, 0.1, 3, model=branching)
    assert entries(rf.controls[0].tape_value()) == pytest.approx(
        entries(caught.value.result.control)
    )


def test_a_model_that_keeps_its_state_or_fails_is_an_error_with_the_result():
    old, runs = (start := field(0.5)).copy(deepcopy=True), []

    def unreset(u):
        return cost(old.assign(steady(Function(u.function_space()).assign(u + old))), u)

    def failing(u):
        runs.append(u)
        return plain(u) + {1: 0}[len(runs)]

    with pytest.raises(VerificationError, match="from one run to the next"):
        semismooth_newton(unreset, 0.1, 3, start=start)
    with pytest.raises(VerificationError, match="KeyError") as caught:
        minimise(failing)
    assert isinstance(caught.value.__cause__, KeyError)
    assert_is_a_minimum(caught.value.result, plain, 0.1, 3)


def warm_surroundings(u):
    """A small misfit of a large state, whose error comes from the solver in project."""
    V, y, w, v, x = parts(u)
    y = project(3e4 + sin(u) * (1 + x[0]), V)
    return assemble(((y - 3e4 - x[0]) ** 2 + 0.01 * u**2) * dx)


@pytest.mark.parametrize(
    "model, runs",
    [
        (lambda u: nonlinear(u, snes_rtol=1e-2), 4),
        (
            lambda u: programs.response(
                u, u, solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-4}
            ),
            4,
        ),
        (lambda u: assemble((steady(u) - 1) ** 2 * dx), 4),
        (warm_surroundings, 4),
    ],
    ids=["newton", "krylov", "exact data", "large state"],
)
def test_the_errors_of_the_users_solvers_are_allowed_for(model, runs):
    result = minimise(model)
    assert result.verified and result.work.model_runs == runs


@pytest.mark.parametrize(
    "name",
    [
        "constant_whose_first_value_cannot_be_guessed",
        "boundary_value_set_in_a_loop",
        "quadrature_set_in_project",
        "projection_lumped_by_its_solver",
        "preconditioning_form_of_a_dropped_solver",
        "constant_set_again_after_the_end",
        "constant_set_from_the_state",
        "time_advanced_after_each_step",
        "updates_in_place",
        "subfunction_in_a_boundary_expression",
        "restricted_solve",
    ],
)
def test_a_private_tape_keeps_what_pyadjoints_loses(name):
    model = getattr(programs, name)
    start = field(0.5, 4, ("DG", 0) if "lumped" in name else ("P", 1))
    result = semismooth_newton(model, 0.1, 3, start=start)
    assert result.verified
    assert_is_a_minimum(result, model, 0.1, 3)


def test_data_and_solvers_may_live_outside_the_function():
    V, y, w, v, x = parts(start := field(0.5))
    data, source = Function(V), Function(V)
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(a(y, v) + (y**3 - source) * v * dx, y)
    )

    def model(u):
        source.assign(u)
        solver.solve()
        return assemble(((y - data) ** 2 + 0.01 * u**2) * dx)

    theirs = record(model, V)  # which gives the data a checkpoint
    for level in (1.0, 0.4):
        data.assign(level)
        result = semismooth_newton(model, 0.1, 3, start=start)
        assert result.verified and entries(y) == pytest.approx(entries(result.state), abs=1e-7)
        assert_is_a_minimum(result, model, 0.1, 3)
    with pytest.warns(UserWarning, match="changed after"), pytest.raises(VerificationError):
        semismooth_newton(theirs, 0.1, 3, model=model)


def test_a_function_takes_lists_numbers_schedules_and_constraints():
    def model(controls):
        u, k = controls
        get_working_tape().enable_checkpointing(Revolve(3, 1))
        scaled = Function(u.function_space()).assign(k)
        scaled.interpolate(scaled * u)
        *_, (_, y) = heat([scaled] * 3)
        return cost(y, u) + (k - 1) ** 2, [Constraint(assemble(y * dx), upper=0.5)]

    result = semismooth_newton(model, [0.1, 0.5], 3, start=[field(0.5), 1])
    assert result.verified and "Revolve" in result.tape and result.constraint_active[0]
    with set_working_tape(Tape()):
        assert model(result.control)[0] == pytest.approx(result.objective)


def test_constraints_are_verified_only_if_the_model_returns_them():
    def model(u):
        return cost(y := steady(u), u), [Constraint(y, upper=1.0)]

    def taped():
        with set_working_tape(Tape()):
            continue_annotation()
            J, limits = model(u := field(0.5))
            return ReducedFunctional(J, Control(u)), limits

    rf, limits = taped()
    assert check_tape(rf, model=model)
    assert semismooth_newton(rf, constraints=limits, model=model).verified
    with pytest.warns(UserWarning, match="returns J alone"):
        assert not semismooth_newton(rf, constraints=limits, model=plain).verified
    with pytest.raises(VerificationError, match="other constraints"):
        semismooth_newton(rf, model=model)
    with pytest.raises(InfeasibleError) as caught:
        semismooth_newton(model, 2, 3, start=field(2.0))
    assert caught.value.result.verified


def test_verifying_factorises_nothing_but_the_models_own_runs():
    before = factorisations().sum()
    result = minimise(plain)
    assert factorisations().sum() - before == result.work.factorisations + 4 == 5


@pytest.mark.filterwarnings("ignore:Could not find overloaded")
def test_bad_models_are_refused():
    u = field(0.5)
    for words, model, options in [
        ("give start=", plain, {}),
        ("give start=", plain, {"start": Constant(1.0)}),
        ("not finite", plain, {"start": field(np.nan)}),
        ("assemble", lambda u: u * dx, {"start": u}),
        ("must return J", lambda u: None, {"start": u}),
        ("plain float", lambda u: float(plain(u)), {"start": u}),
        ("from its argument", lambda _: plain(u), {"start": u}),
        ("inside the model", plain, {"start": u, "constraints": Constraint(u, 0)}),
        ("must be a function", record(plain, u.function_space()), {"model": 3}),
        (
            r"cannot tape test_model.py, line \d+",
            lambda u: plain(u) * Constant(0.0).assign(1)(0),
            {"start": u},
        ),
        ("enters no Function", lambda k: assemble(k * u * dx), {"start": 2.0}),
    ]:
        with pytest.raises(InputError, match=words):
            semismooth_newton(model, **options)


def test_a_number_starts_a_field_of_a_taped_problem():
    u = field(0.0)
    continue_annotation()
    result = semismooth_newton(ReducedFunctional(assemble((u - 1) ** 2 * dx), Control(u)), start=4)
    assert result.history[0].objective == pytest.approx(9) and result.objective < 1e-15
