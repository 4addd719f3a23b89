"""The choice of a weight, against the path of a linear problem in closed form."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from estimates import deblurring, on_tape, solver_of, sweeps
from firedrake import *
from firedrake.adjoint import *
from models import entries, number, square

from firedrake_bilinear import AtOptimum, InputError, WeightError, choose_weight, plots
from scripts.benchmark.cases.inversions import wells

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")


def test_the_wells_get_their_reference_weight():
    problem = wells()
    choice = choose_weight(solver_of(problem.rf), problem.weight, problem.misfit, 24.5)
    assert choice.weight == pytest.approx(22.29785, rel=1e-3) and sweeps(choice.work) <= 300
    assert choice.result.converged and on_tape(problem.misfit) == pytest.approx(24.5, rel=1e-3)


def diagonal(weight, power=1, noise=1e-3, decay=8.0):
    """Cell by cell, k u = d. Return also the misfit and the regulariser as functions of w."""
    V = FunctionSpace(UnitIntervalMesh(60), "DG", 0)
    gains = np.exp(-decay * np.linspace(0, 2, 60))
    values = gains * (1 + np.linspace(0, 1, 60)) * gains**0.3 + noise * np.cos(np.arange(60) ** 2)
    k, d, u, w = Function(V, val=gains), Function(V, val=values), Function(V), AdjFloat(weight)
    misfit = assemble((k * u - d) ** 2 * dx)
    rf = ReducedFunctional(misfit + w**power * assemble(u**2 * dx), Control(u))

    def exact(w):
        u = gains * values / (gains**2 + np.atleast_1d(w)[:, None] ** power)
        return np.mean((gains * u - values) ** 2, axis=1), np.mean(u**2, axis=1)

    return (solver_of(rf), Control(w), misfit), exact


@pytest.mark.parametrize(("start", "power"), [(1e-9, 1), (1e6, 1), (1.0, 2)])
def test_the_target_is_met_from_any_start(start, power):
    arguments, exact = diagonal(start, power)
    choice = choose_weight(*arguments, 1e-6)
    assert exact(choice.weight)[0] == pytest.approx(1e-6, rel=1e-3)
    for point in choice.path:
        assert [point.misfit, point.regulariser] == pytest.approx(
            np.ravel(exact(point.weight)), 1e-3
        )


@pytest.mark.parametrize(("start", "power"), [(1e-8, 1), (10.0, 1), (1e-1, 2), (1.0, -2)])
def test_the_corner_is_where_the_curvature_is_largest(start, power):
    arguments, exact = diagonal(start, power)
    weights = np.logspace(-8 / power, -2 / power, 2000)
    dx, dy = (np.gradient(np.log(values)) for values in exact(weights))
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    choice = choose_weight(*arguments)
    assert choice.weight == pytest.approx(weights[np.argmax(curvature)], rel=0.1)
    marks = plots.plot_l_curve(choice).lines[-1].get_xydata()
    assert marks[0] == pytest.approx(np.ravel(exact(choice.weight)), rel=1e-3)


@pytest.mark.parametrize(("target", "message"), [(10.0, "levels off"), (None, "no corner")])
def test_no_weight_is_an_error_with_the_path(target, message):
    arguments, exact = diagonal(1.0, decay=0.1)
    with pytest.raises(WeightError, match=message) as caught:
        choose_weight(*arguments, target)
    path = caught.value.path
    assert [p.misfit for p in path] == pytest.approx(exact([p.weight for p in path])[0], rel=1e-2)
    assert len(plots.plot_l_curve(path).lines[0].get_xdata()) == len(path) > 2
    assert float(arguments[1].tape_value()) == 1
    assert arguments[0].result.objective == pytest.approx(np.sum(exact(1.0)))


@pytest.mark.parametrize(
    "cost",
    [lambda a, b, w: w * a + b, lambda a, b, w: (a + w * b) / (1 + w)],
    ids=["misfit", "mix"],
)
def test_an_l_curve_needs_the_weight_on_the_regulariser_alone(cost):
    u, w = Function(square(3)[0]), AdjFloat(2.0)
    misfit = assemble((u - 2) ** 2 * dx)
    solver = solver_of(ReducedFunctional(cost(misfit, assemble(u**2 * dx), w), Control(u)))
    with pytest.raises(WeightError, match="times a power of the weight"):
        choose_weight(solver, Control(w), misfit)


@pytest.mark.parallel(2)
def test_a_target_that_differs_between_the_ranks_is_refused():
    u, w = Function(square(3)[0]), AdjFloat(2.0)
    misfit = assemble((u - 2) ** 2 * dx)
    solver = solver_of(ReducedFunctional(misfit + w * assemble(u**2 * dx), Control(u)))
    with pytest.raises(InputError, match="differs between the ranks"):
        choose_weight(solver, Control(w), misfit, 1 + COMM_WORLD.rank)


def test_bounds_can_put_a_target_out_of_reach():
    V = square(3)[0]
    u, w = Function(V), number(V.mesh(), 1.0)
    misfit = assemble((u - 2) ** 2 * dx)
    solver = solver_of(ReducedFunctional(misfit + assemble(w * u**2 * dx), Control(u)), (0, 1.5))
    with pytest.raises(WeightError, match="near 0.25"):
        choose_weight(solver, Control(w), misfit, 0.1)
    assert choose_weight(solver, Control(w), misfit, 0.64).weight == pytest.approx(2 / 3, rel=1e-3)


def test_bad_input_is_named():
    (solver, weight, misfit), _ = diagonal(1.0)
    for arguments, message in [
        ((solver, weight, misfit, -1), "target"),
        ((solver, weight, 0.5, 1), "misfit"),
        ((solver, 1.0, misfit, 1), "Control"),
        ((*diagonal(0.0)[0], 1), "above zero"),
    ]:
        with pytest.raises(InputError, match=message):
            choose_weight(*arguments)


def misfit_on_one_tape(weight, sources, is_shared=True):
    with set_working_tape(Tape()):
        problem = deblurring(weight=weight, comm=COMM_SELF)
        ms = [Function(problem.V) for _ in sources[: 1 if is_shared else None]]
        terms = [problem.terms(ms[i % len(ms)], source) for i, source in enumerate(sources)]
        J = sum(misfit + penalty + 0 * forecast for misfit, penalty, forecast in terms)
        controls = solver_of(ReducedFunctional(J, [Control(m) for m in ms])).solve()
    with stop_annotating():
        return sum(problem.terms(controls[i % len(ms)], s)[0] for i, s in enumerate(sources))


@pytest.mark.parallel([1, 2])
def test_a_time_loop_under_a_schedule():
    get_working_tape().enable_checkpointing(Revolve(2, 1))
    problem = deblurring()
    control, weight = Control(m := Function(problem.V)), Control(problem.weight)
    misfit, penalty, _ = problem.terms(m)
    choice = choose_weight(
        solver_of(ReducedFunctional(misfit + penalty, control)), weight, misfit, 8
    )
    assert misfit_on_one_tape(choice.weight, [0]) == pytest.approx(8, rel=1e-3)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_shared", [True, False])
def test_an_ensemble_sums_its_misfits(is_shared):
    ensemble = Ensemble(COMM_WORLD, 1)
    problem = deblurring(comm=ensemble.comm, source=ensemble.ensemble_comm.rank)
    control, weight = Control(m := Function(problem.V)), Control(problem.weight)
    misfit, penalty, _ = problem.terms(m)
    solver = solver_of(EnsembleReducedFunctional(misfit + penalty, control, ensemble, is_shared))
    w = choose_weight(solver, weight, misfit, 70).weight
    below, above = (misfit_on_one_tape(w * f, [0, 1], is_shared) for f in (0.999, 1.001))
    assert below < 70 < above
    own = entries(AtOptimum(solver, weight, misfit).derivative())[0]
    slope = own if is_shared else COMM_WORLD.allreduce(own)
    assert slope == pytest.approx((above - below) / (0.002 * w), rel=1e-4)


def test_the_search_ends_where_the_curve_comes_to_rest():
    """The regulariser has a floor, and the curve no corner."""
    u, w = AdjFloat(1.0), AdjFloat(1.0)
    misfit = (u - 1) ** 2
    solver = solver_of(ReducedFunctional(misfit + w * (u**2 + 1), Control(u)))
    with pytest.raises(WeightError, match="no corner") as raised:
        choose_weight(solver, Control(w), misfit)
    assert raised.value.path[-1].weight < 1e8
