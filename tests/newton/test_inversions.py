"""Inversions, whose cost is not an L² term alone. Work is evaluations plus Hessian actions."""

import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase
from models import assert_close, dense_hessian, entries, lumped_mass, solver_for, square
from scipy import sparse

from firedrake_bilinear import InputError, semismooth_newton
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.metric.assembled import AssembledMetric
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.problems.example import example_data
from firedrake_bilinear.tape import Work
from scripts.benchmark.cases.inversions import (
    conductivity,
    plume,
    potential,
    ripple,
    smoothness,
    truth,
)


def total_variation(m):
    return 1e-5 * sqrt(inner(grad(m), grad(m)) + 1e-2) * dx(degree=2)


def point_data(n, weight=1e-3):
    mesh = UnitSquareMesh(n, n)
    V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    grid = (np.arange(7) + 0.63) / 7.3
    with stop_annotating():
        P = FunctionSpace(VertexOnlyMesh(mesh, [(a, b) for a in grid for b in grid]), "DG", 0)
        noisy = potential(Function(V).interpolate(truth(x))) + 0.005 * ripple(x)
        data, m = assemble(interpolate(noisy, P)), Function(V)
    misfit = assemble((assemble(interpolate(potential(m), P)) - data) ** 2 / 2 * dx)
    return ReducedFunctional(
        misfit + assemble(Constant(weight / 2) * inner(grad(m), grad(m)) * dx), Control(m)
    )


def smoothing_prior(m):
    """‖(δ − γΔ) m‖², behind a mass solve."""
    V = m.function_space()
    s, v = Function(V), TestFunction(V)
    solve(TrialFunction(V) * v * dx == (m * v + 0.02 * inner(grad(m), grad(v))) * dx, s)
    return 1e-4 / 2 * s * s * dx


def smooth_paper(n):
    source, target = example_data(UnitSquareMesh(n, n))
    V = source.function_space()
    u, y, v = Function(V), Function(V), TestFunction(V)
    F = inner(grad(y), grad(v)) + (y**3 * abs(y) + 2 * y - source + u * y) * v
    solve(F * dx(degree=5) == 0, y, solver_parameters=models.TIGHT)
    J = assemble(((y - target) ** 2 + 1e-3 * (u * u + inner(grad(u), grad(u)))) / 2 * dx)
    return ReducedFunctional(J, Control(u))


def work(result):
    return result.work.evaluations + result.work.hessian_actions


BOX, FREE = (-0.3, 0.8), (None, None)


@pytest.mark.parametrize(
    "build, bounds, J, most",
    [
        (lambda: conductivity(128), FREE, 4.06491302548e-05, 70),
        (lambda: conductivity(128), BOX, 5.20352383165e-05, 120),
        (lambda: smooth_paper(128), (-1, 1), 3.81675882811, 20),
        (lambda: point_data(64), FREE, 0.00309711079776, 70),
        (lambda: conductivity(32, total_variation), BOX, 3.85299463229e-05, 700),
        (lambda: conductivity(32, smoothing_prior), FREE, 3.93374952172e-05, 200),
    ],
)
def test_reference_values_within_their_work(build, bounds, J, most):
    result = semismooth_newton(build(), *bounds)
    assert result.objective == pytest.approx(J, rel=1e-8)
    assert work(result) <= most and "read from the tape" in result.metric


@pytest.mark.parametrize("bounds", [FREE, BOX])
def test_work_and_residual_do_not_depend_on_the_mesh(bounds):
    coarse, fine = (semismooth_newton(conductivity(n), *bounds) for n in (24, 96))
    assert work(fine) <= 1.3 * work(coarse)
    assert fine.history[0].residual == pytest.approx(coarse.history[0].residual, rel=0.15)


def test_no_regulariser():
    early = semismooth_newton(plume(32), 0, 1, callback=lambda result: result.objective < 1e-8)
    assert early.objective < 1e-8 and work(early) <= 60
    result = semismooth_newton(plume(12), 0, 1)
    assert result.objective < 1e-10 and "no regulariser" in result.metric


def test_relative_tolerance_stops_early():
    result = semismooth_newton(conductivity(16), parameters={"relative_tolerance": 1e-2})
    residuals = [record.residual / result.history[0].residual for record in result.history]
    assert result.converged and "relative_tolerance" in result.reason
    assert 1e-6 < residuals[-1] <= 1e-2 < residuals[-2]
    with pytest.raises(InputError, match="below 1"):
        semismooth_newton(conductivity(4), parameters={"relative_tolerance": 2})


def test_the_certificate_under_a_smoothness_penalty():
    solver = solver_for(rf := conductivity(8), BOX)
    solver.solve()
    result, certificate = solver.result, solver.certify()
    free, mass = entries(result.inactive) == 1, lumped_mass(result.control)
    H = dense_hessian(rf, result.control) / np.sqrt(np.outer(mass, mass))
    assert certificate.is_strict_local_minimum
    assert certificate.smallest_curvature == pytest.approx(
        np.linalg.eigvalsh(H[free][:, free])[0], rel=1e-3
    )


def through_a_prior(m):
    gap = Function(m.function_space()).assign(m - 0.1)
    return 1e-5 * inner(grad(gap), grad(gap)) * dx


def through_an_exponential(m):
    k = Function(m.function_space()).interpolate(exp(m))
    return 1e-5 * inner(grad(k), grad(k)) * dx


def through_a_projected_gradient(m):
    slope = project(grad(m), VectorFunctionSpace(m.function_space().mesh(), "DG", 0))
    return 1e-5 * inner(slope, slope) * dx


def with_two_wells(m):
    return 1e-5 * (inner(grad(m), grad(m)) + 10 * (m**2 - 0.25) ** 2) * dx


@pytest.mark.parametrize(
    "penalty",
    [through_a_prior, through_an_exponential, through_a_projected_gradient, with_two_wells],
)
def test_a_regulariser_is_followed_to_its_term(penalty):
    result = semismooth_newton(rf := conductivity(48, penalty))
    assert work(result) <= 100 and "read from the tape" in result.metric
    assert models.stock_residual(rf, result.control, result.tikhonov) < 1e-5


def test_sparsity_and_smoothness_together():
    settings = {"l1_weight": 2e-4, "tolerance": 1e-10}
    result = semismooth_newton(conductivity(8), *BOX, settings)
    expected = semismooth_newton(conductivity(8), *BOX, {**settings, "tikhonov": 1e-2})
    assert result.measures["zero"] > 0.1
    assert_close(result.control, expected.control, 1e-7)


def test_a_penalty_that_couples_a_list_of_controls_and_a_number():
    V, x0, x1 = square(16)
    first, second, k = Function(V), Function(V), AdjFloat(1.0)
    controls = [Control(first), Control(second), Control(k)]
    gap = first - second
    misfit = assemble(((first - x0) ** 2 + (second - x1) ** 2) * dx)
    J = misfit + assemble(inner(grad(gap), grad(gap)) * dx) + (k - 2) ** 2
    result = semismooth_newton(ReducedFunctional(J, controls))
    assert work(result) <= 15 and result.control[2] == pytest.approx(2)
    assert entries(result.control[0]) + entries(result.control[1]) == pytest.approx(
        entries(Function(V).interpolate(x0 + x1)), abs=1e-7
    )


def h1(V):
    return inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx


def covariance(V):
    return AutoregressiveCovariance(V, L=0.15, sigma=30.0, m=4)


def covariance_norm(m):
    with stop_annotating():
        prior = covariance(m.function_space())
    weight = Function(FunctionSpace(m.function_space().mesh(), "R", 0))
    return weight.assign(prior.norm(m) / 2) * dx


@pytest.mark.parametrize("bounds", [FREE, BOX])
@pytest.mark.parametrize(
    "metric, penalty",
    [
        (h1, None),
        (lambda V: assemble(h1(V)).petscmat, None),
        (lambda V: assemble(h1(V), mat_type="matfree").petscmat, None),
        (covariance, covariance_norm),
        (lambda V: CovarianceMat(covariance(V)), covariance_norm),
    ],
)
def test_a_given_metric_changes_the_path_and_not_the_solution(metric, penalty, bounds):
    build = lambda: conductivity(12, penalty) if penalty else conductivity(12)  # noqa: E731
    expected, rf = semismooth_newton(build(), *bounds), build()
    with stop_annotating():
        given = metric(rf.controls[0].control.function_space())
    result = semismooth_newton(rf, *bounds, metric=given)
    assert "given" in result.metric and work(result) <= 2 * work(expected)
    assert_close(result.control, expected.control, 1e-5)


def test_bad_metrics_are_refused():
    rf = conductivity(4)
    V = rf.controls[0].control.function_space()
    w, v = TrialFunction(V), TestFunction(V)
    for metric, message in [
        (3.0, "Give a bilinear form"),
        (v * dx, "Give a bilinear form"),
        (-w * v * dx, "symmetric and positive"),
        (w * v * dx + w.dx(0) * v * dx, "symmetric and positive"),
        (h1(square()[0]), "another space"),
        (assemble(h1(square(3)[0])).petscmat, "has the shape"),
        ([h1(V), h1(V)], "2 values for 1 controls"),
    ]:
        with pytest.raises(InputError, match=message):
            semismooth_newton(rf, metric=metric)


@pytest.mark.parametrize("bounds", [FREE, BOX])
def test_a_covariance_that_has_only_its_two_actions(bounds):
    class Opaque(CovarianceOperatorBase):
        def __init__(self, V):
            matrix = assemble(h1(V) + TrialFunction(V) * TestFunction(V) * dx, annotate=False)
            self.V, self.matrix = V, matrix.petscmat[:, :]

        def function_space(self):
            return self.V

        def apply_inverse(self, x):
            return Cofunction(self.V.dual(), val=self.matrix @ x.dat.data_ro)

        def apply_action(self, x):
            return Function(self.V, val=np.linalg.solve(self.matrix, x.dat.data_ro))

    expected, rf = semismooth_newton(conductivity(8), *bounds), conductivity(8)
    result = semismooth_newton(rf, *bounds, metric=Opaque(rf.controls[0].control.function_space()))
    assert_close(result.control, expected.control, 1e-5)


@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_metric_and_the_reference_value():
    result = semismooth_newton(conductivity(128), *BOX)
    assert result.objective == pytest.approx(5.20352383165e-05, rel=1e-8)
    assert result.work.evaluations + result.work.hessian_actions <= 120


def heat_from_its_end(by_increments):
    V = FunctionSpace(UnitIntervalMesh(100), "P", 1)
    (x,), v, u, y, k = SpatialCoordinate(V.mesh()), TestFunction(V), *(Function(V) for _ in "uyk")
    control, after = Control(u), y + 0.25 * k if by_increments else k
    y.assign(u)
    for _ in range(4):
        solve(((after - y) * v + 1e-3 * after.dx(0) * v.dx(0)) * dx == 0, k)
        y.assign(after)
    return ReducedFunctional(assemble((y - 0.5 - 0.2 * cos(2 * pi * x)) ** 2 * dx), control)


def test_a_misfit_behind_increments_is_no_regulariser():
    plain, staged = (
        semismooth_newton(heat_from_its_end(way), 0, 1, callback=lambda r: r.objective < 1e-7)
        for way in (False, True)
    )
    assert staged.metric == plain.metric and work(staged) <= 2 * work(plain)


def test_a_derivative_may_be_taken_by_parts():
    V = FunctionSpace(UnitIntervalMesh(201), "P", 1)
    (x,), (n,), v = SpatialCoordinate(V.mesh()), FacetNormal(V.mesh()), TestFunction(V)
    u, y, slope = Function(V), Function(V), Function(V)
    solve((y.dx(0) * v.dx(0) + (y - u) * v) * dx == 0, y)
    solve(TrialFunction(V) * v * dx == u * v * n * ds - u * v.dx(0) * dx, slope)
    J = assemble(((y - sin(3 * x)) ** 2 + 1e-4 * slope**2) * dx)
    result = semismooth_newton(ReducedFunctional(J, Control(u)))
    assert "read from the tape" in result.metric and work(result) <= 60


def test_a_metric_is_factorised_with_a_symmetric_pattern():
    """Without the zero on one side, Cholesky could loop for ever."""
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    space = ControlSpace([Function(V)], [None])
    rows = sparse.csr_array([[1, 0, 1e-17], [0, 1, 0], [0, 0, 1]])
    box = Box(np.full(3, -np.inf), np.full(3, np.inf), np.zeros(3))
    pattern = AssembledMetric(space, box, [1.0], rows, "", Work()).matrix() != 0
    assert pattern.nnz == 5


@pytest.mark.parallel([1, 2])
def test_without_a_regulariser_the_riesz_map_is_the_metric():
    """Its Dirichlet nodes stay, so the others solve a least-squares problem."""

    def forms(comm):
        V = FunctionSpace(UnitSquareMesh(6, 6, comm=comm), "P", 1)
        w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
        return V, (w * v + 0.01 * inner(grad(w), grad(v))) * dx, w * v * dx, x[1]

    with stop_annotating():
        V, a, mass, goal = forms(COMM_SELF)
        A, M = (assemble(form).petscmat[:, :] for form in (a, mass))
        root, target = np.linalg.cholesky(M).T, Function(V).interpolate(goal).dat.data_ro
        response = np.delete(root @ np.linalg.solve(A, M), DirichletBC(V, 0, 1).nodes, axis=1)
        (least,) = np.linalg.lstsq(response, root @ target)[1]

    V, a, mass, goal = forms(COMM_WORLD)
    u, y = Function(V), Function(V)
    solve(a == u * TestFunction(V) * dx, y)
    control = Control(u, riesz_map=RieszMap(V, "H1", bcs=DirichletBC(V, 0, 1)))
    result = semismooth_newton(ReducedFunctional(assemble((y - goal) ** 2 * dx), control))
    assert "riesz_map" in result.metric and assemble(result.control**2 * ds(1)) == 0
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_derivatives_that_weigh_nothing_leave_the_metric_diagonal():
    def solved(weight):
        def penalty(m):
            return (1e-4 * m**2 + Constant(weight) * inner(grad(m), grad(m))) * dx

        return semismooth_newton(conductivity(8, penalty))

    assert "lumped mass" in solved(0.0).metric and "regulariser" in solved(1e-5).metric


def test_a_weak_penalty_costs_a_few_actions_for_each_datum(tmp_path):
    """The first σ is far too large here. It falls, and a resumed run has the lower one."""
    sigmas, path = [], tmp_path / "run.h5"

    def has_fallen(result):
        sigmas.append(result.tikhonov)
        return sigmas[-1] < sigmas[0]

    whole = semismooth_newton(point_data(8, 1e-6))
    for _ in range(2):
        semismooth_newton(point_data(8, 1e-6), checkpoint=path, callback=has_fallen)
    assert work(whole) <= 300 and sigmas[-1] == sigmas[-2] < sigmas[0]
    tight = semismooth_newton(point_data(8, 1e-6), parameters={"tolerance": 1e-10})
    assert_close(whole.control, tight.control, 1e-6)


def behind_many_steps(penalty):
    def hidden(m):
        for _ in range(15):
            m = Function(m.function_space()).interpolate(m + 1e-3 * sin(m))
        return penalty(m)

    return hidden


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("penalty, most", [(smoothness, 90), (smoothing_prior, 200)])
def test_a_penalty_that_the_tape_does_not_show_is_found_by_its_action(penalty, most):
    result = semismooth_newton(rf := conductivity(32, behind_many_steps(penalty)))
    assert "fitted" in result.metric and work(result) <= most
    assert models.stock_residual(rf, result.control, result.tikhonov) < 1e-5


def test_a_hidden_mass_is_not_taken_for_smoothness():
    result = semismooth_newton(conductivity(32, behind_many_steps(lambda m: 1e-4 * m**2 * dx)))
    assert "fitted" not in result.metric
