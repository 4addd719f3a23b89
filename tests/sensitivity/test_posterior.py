"""The Laplace approximation, against the inverse of a dense Hessian."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from estimates import deblurring, solver_of
from firedrake import *
from firedrake.adjoint import *
from models import entries, number
from scipy.linalg import eigh, null_space

from firedrake_bilinear import Constraint, InputError, OptimisationError, export, plots
from firedrake_bilinear.optimum.laplace import Laplace
from scripts.benchmark.cases.inversions import wells

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")


def dense(form):
    return assemble(form).petscmat[:, :]


def matrices(V, prior, source=0):
    """The Hessians of the misfit and of the prior, and the forecast's gradient."""
    w, v = TrialFunction(V), TestFunction(V)
    with stop_annotating():
        M, K = dense(w * v * dx), dense(inner(grad(w), grad(v)) * dx)
        weights = entries(assemble(SpatialCoordinate(V.mesh())[0] * v * dx))
    step = np.linalg.solve(M + 0.1 * (1 + source) * K, M)
    G, A = step + step @ step, M + 0.05 * K
    priors = {"Matérn": A @ np.linalg.solve(M, A), "seminorm": 0.1 * K, "L2": M}
    return 1000 * G.T @ M @ G, priors[prior], weights @ G


def solved(prior="Matérn", n=8, bounds=None, limit=None, **settings):
    problem = deblurring(n, prior)
    control = Control(m := Function(problem.V))
    constraints = None if limit is None else [Constraint(assemble(m * dx), limit, limit)]
    misfit, penalty, forecast = problem.terms(m)
    solver = solver_of(
        ReducedFunctional(misfit + penalty, control), bounds, constraints, **settings
    )
    solver.solve()
    return solver, problem.V, forecast


def assert_is_gaussian(posterior, covariance, forecast, gradient):
    error = np.abs(entries(posterior.variance()) - covariance.diagonal())
    assert np.all(error <= 0.01 * covariance.diagonal() + 1e-14)
    assert np.all(error <= (3 * posterior.error + 1e-5) * covariance.diagonal() + 1e-14)
    assert posterior.variance(forecast) == pytest.approx(gradient @ covariance @ gradient, rel=1e-6)


@pytest.mark.parametrize("how", ["fast", "schedule", "stock"])
def test_a_linear_problem_has_its_exact_posterior(how):
    if how == "schedule":
        get_working_tape().enable_checkpointing(Revolve(2, 1))
    solver, V, forecast = solved(n=3, fast_tape=False) if how == "stock" else solved()
    data, prior, gradient = matrices(V, "Matérn")
    posterior = solver.posterior()
    assert_is_gaussian(posterior, np.linalg.inv(data + prior), forecast, gradient)
    if how != "stock":
        expected = eigh(data, prior, eigvals_only=True)[::-1]
        assert posterior.eigenvalues[:8] == pytest.approx(expected[:8], rel=1e-4)


@pytest.mark.parametrize("prior", ["seminorm", "L2"])
def test_a_rough_prior_gets_a_warning_and_its_variance(prior):
    solver, V, forecast = solved(prior, n=12)
    data, precision, gradient = matrices(V, prior)
    with pytest.warns(match="grows without limit"):
        posterior = solver.posterior()
    assert_is_gaussian(posterior, np.linalg.inv(data + precision), forecast, gradient)


def test_active_bounds_and_constraints_stay_active():
    solver, V, forecast = solved(bounds=(-0.1, 0.5), limit=0.2)
    data, prior, gradient = matrices(V, "Matérn")
    with pytest.warns(match="stay active"):
        posterior = solver.posterior()
    held = np.eye(V.dim())[entries(solver.result.active) > 0]
    with stop_annotating():
        Z = null_space(np.vstack([held, entries(assemble(TestFunction(V) * dx))]))
    covariance = Z @ np.linalg.inv(Z.T @ (data + prior) @ Z) @ Z.T
    assert_is_gaussian(posterior, covariance, forecast, gradient)
    with stop_annotating():
        assert assemble(posterior.sample(0) * dx) == pytest.approx(0.2)


def test_samples_have_the_mean_and_the_covariance():
    solver, V, _ = solved(n=4)
    data, prior, _ = matrices(V, "Matérn")
    posterior, rng = solver.posterior(), np.random.default_rng(1)
    samples = np.array([entries(posterior.sample(rng)) for _ in range(3000)])
    white = (samples - entries(solver.result.control)) @ np.linalg.cholesky(data + prior)
    assert np.abs(white.mean(axis=0)).max() < 0.08
    assert np.abs(np.cov(white.T) - np.eye(V.dim())).max() < 0.1
    assert np.array_equal(entries(posterior.sample(5)), entries(posterior.sample(5)))


def test_a_variance_that_is_too_dear_is_sampled(monkeypatch):
    monkeypatch.setattr(Laplace, "affordable", 0)
    solver, V, _ = solved(n=12)
    exact = np.linalg.inv(sum(matrices(V, "Matérn")[:2])).diagonal()
    posterior = solver.posterior()
    with pytest.warns(match="sampled"):
        error = np.abs(entries(posterior.variance()) / exact - 1).max()
    assert error <= posterior.error < 0.1


def test_too_little_memory_is_reported_with_the_error():
    solver, V, _ = solved("L2", n=12, memory_budget=0.3)
    exact = np.linalg.inv(sum(matrices(V, "L2")[:2])).diagonal()
    with pytest.warns(match="memory_budget|grows"):
        posterior = solver.posterior(1e-3)
    error = np.abs(entries(posterior.variance()) / exact - 1).max()
    assert 1e-3 < error <= 3 * posterior.error


def test_the_wells_have_their_reference_variance():
    problem = wells()
    solver = solver_of(problem.rf)
    solver.solve()
    posterior = solver.posterior()
    variance = posterior.variance()
    assert posterior.work.hessian_actions <= 100 and posterior.error <= 0.01
    assert [entries(variance).min(), entries(variance).max()] == pytest.approx(
        [0.0139, 0.156], 0.01
    )
    assert assemble(variance * dx) == pytest.approx(0.0392789, rel=1e-3)
    assert posterior.variance(problem.forecast) == pytest.approx(1.459719e-5, rel=1e-5)


def two_numbers(cost):
    mesh = UnitSquareMesh(2, 2)
    a, b = number(mesh, 0.0), AdjFloat(0.0)
    controls = [Control(a), Control(b)]
    means = [assemble(f * dx) for f in (a, number(mesh, 0.0).assign(b))]
    solver = solver_of(ReducedFunctional(cost(*means), controls))
    solver.solve()
    return solver, means[0] + 2 * b


def test_numbers_need_no_prior():
    solver, total = two_numbers(lambda a, b: (a + b - 1) ** 2 / 2 + 50 * (a - 2) ** 2)
    covariance, posterior = np.linalg.inv([[101, 1], [1, 1]]), solver.posterior()
    assert list(map(float, posterior.variance())) == pytest.approx(covariance.diagonal())
    assert posterior.variance(total) == pytest.approx(np.dot([1, 2], covariance @ [1, 2]))


@pytest.mark.parametrize("is_float", [True, False])
def test_one_number_has_its_variance(is_float):
    a = AdjFloat(0.0) if is_float else number(UnitSquareMesh(2, 2), 0.0)
    control, mean = Control(a), a if is_float else assemble(a * dx)
    solver = solver_of(ReducedFunctional(2 * (mean - 2) ** 2, control))
    solver.solve()
    posterior = solver.posterior()
    assert [float(posterior.variance()), posterior.variance(mean)] == pytest.approx([0.25] * 2)
    with pytest.raises(InputError, match="not a Result"):
        plots.plot_spectrum(solver.result)


def test_a_hessian_that_is_not_definite_is_refused():
    u = Function(FunctionSpace(UnitSquareMesh(3, 3), "P", 1))
    rf = ReducedFunctional(assemble(u**2 * dx) - 2 * assemble(u * dx) ** 2, Control(u))
    saddle = solver_of(rf, algorithm="paper")  # the default would leave it
    saddle.solve()
    for solver in (saddle, two_numbers(lambda a, b: (a + b - 1) ** 2)[0]):
        with pytest.raises(OptimisationError, match="not positive definite"):
            solver.posterior()


def test_it_belongs_to_one_result():
    problem = deblurring(4)
    control, weight = Control(m := Function(problem.V)), Control(problem.weight)
    misfit, penalty, forecast = problem.terms(m)
    solver = solver_of(ReducedFunctional(misfit + penalty, control))
    with pytest.raises(OptimisationError, match="no optimum yet"):
        solver.posterior()
    solver.solve()
    posterior = solver.posterior()
    for bad in (
        lambda: posterior.variance(1.0),
        lambda: posterior.sample("a"),
        lambda: solver.posterior(0),
    ):
        with pytest.raises(InputError):
            bad()
    weight.update(number(problem.V.mesh(), 2.0))
    with pytest.raises(OptimisationError, match="has changed"):
        solver.posterior()
    solver.solve()
    with pytest.raises(OptimisationError, match="solved again"):
        posterior.variance(forecast)
    assert np.all(entries(posterior.variance()) > entries(solver.posterior().variance()))


def test_it_is_drawn_and_written(tmp_path):
    posterior = solved(n=4)[0].posterior()
    drawn = plots.plot_standard_deviation(posterior).collections[0].get_array()
    assert drawn.max() == pytest.approx(np.sqrt(entries(posterior.variance()).max()), rel=0.2)
    assert plots.plot_spectrum(posterior).lines[0].get_ydata()[0] == posterior.eigenvalues[0]
    export.write_posterior(posterior, tmp_path / "spectrum.csv")
    export.write_posterior(posterior, tmp_path / "deviation.pvd")
    rows = np.loadtxt(tmp_path / "spectrum.csv", delimiter=",", skiprows=1)
    assert np.array_equal(rows[:, 1], posterior.eigenvalues)
    assert b"standard_deviation" in next(tmp_path.rglob("*.vtu")).read_bytes()
    with pytest.raises(InputError, match="csv"):
        export.write_posterior(posterior, tmp_path / "spectrum.txt")


@pytest.mark.parallel(2)
def test_two_ranks_have_the_serial_posterior():
    solver, V, forecast = solved()
    serial = FunctionSpace(UnitSquareMesh(8, 8, comm=COMM_SELF), "P", 1)
    data, prior, gradient = matrices(serial, "Matérn")
    covariance, posterior = np.linalg.inv(data + prior), solver.posterior()
    with stop_annotating():
        fields = posterior.variance(), Function(serial, val=covariance.diagonal().copy())
        found, exact = (
            assemble(f**2 * SpatialCoordinate(f.function_space().mesh())[0] * dx) for f in fields
        )
        assert found == pytest.approx(exact, rel=0.01)
        assert norm(posterior.sample(COMM_WORLD.rank) - posterior.sample(0)) < 1e-14
    assert posterior.variance(forecast) == pytest.approx(gradient @ covariance @ gradient, rel=1e-6)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_shared", [True, False])
def test_an_ensemble_has_the_posterior_of_all_its_data(is_shared):
    ensemble = Ensemble(COMM_WORLD, 1)
    member = ensemble.ensemble_comm.rank
    problem = deblurring(comm=ensemble.comm, source=member)
    control = Control(m := Function(problem.V))
    misfit, penalty, forecast = problem.terms(m)
    solver = solver_of(EnsembleReducedFunctional(misfit + penalty, control, ensemble, is_shared))
    solver.solve()
    data, priors, gradients = zip(*(matrices(problem.V, "Matérn", i) for i in (0, 1)), strict=True)
    posterior = solver.posterior()
    if is_shared:
        covariance = np.linalg.inv(sum(data) + sum(priors))
        assert_is_gaussian(posterior, covariance, forecast, sum(gradients))
    else:
        own = [np.linalg.inv(data[i] + priors[i]) for i in (0, 1)]
        assert entries(posterior.variance()) == pytest.approx(own[member].diagonal(), rel=0.01)
        total = sum(g @ covariance @ g for g, covariance in zip(gradients, own, strict=True))
        assert posterior.variance(forecast) == pytest.approx(total, rel=1e-6)


def test_readings_of_the_control_are_no_part_of_its_prior():
    mesh = UnitIntervalMesh(10)
    V = FunctionSpace(mesh, "P", 1)
    sensors = FunctionSpace(VertexOnlyMesh(mesh, [[0.2], [0.7]]), "DG", 0)
    m, w, v = Function(V), TrialFunction(V), TestFunction(V)
    J = assemble((m.dx(0) ** 2 + m**2) / 2 * dx)
    J += assemble(50 * (assemble(interpolate(m, sensors)) - 1) ** 2 * dx)
    (solver := solver_of(ReducedFunctional(J, Control(m)))).solve()
    pause_annotation()
    is_read = np.isin(entries(mesh.coordinates).round(8), [0.2, 0.7])
    expected = eigh(np.diag(100.0 * is_read), dense((w.dx(0) * v.dx(0) + w * v) * dx))[0]
    assert solver.posterior().eigenvalues[:2] == pytest.approx(expected[:-3:-1])


def test_a_boundary_control_may_have_a_prior_along_its_boundary():
    V = FunctionSpace(UnitSquareMesh(5, 5), "P", 1)
    m, w, v, x = Function(V), TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    J = assemble((100 * (m - x[1]) ** 2 + m**2 + m.dx(1) ** 2) / 2 * ds(2))
    (solver := solver_of(ReducedFunctional(J, Control(m)))).solve()
    pause_annotation()
    with pytest.warns(UserWarning) as warned:
        variance = entries(solver.posterior().variance())
    assert "does not reach 30 nodes" in str(warned[0].message)
    H = dense((101 * w * v + w.dx(1) * v.dx(1)) * ds(2))
    on = H.diagonal() > 1e-10
    assert variance[on] == pytest.approx(np.linalg.inv(H[on][:, on]).diagonal())
