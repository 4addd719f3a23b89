"""A metric that is far too stiff makes the residual small. No run may converge on that account."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import entries, number, square
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

from firedrake_bilinear import Constraint, semismooth_newton


def smooth(u, v):
    return (inner(grad(u), grad(v)) + u * v) * dx


def exponential(start, regulariser=None, riesz_map="L2", offset=0.0):
    """The minimiser is u = 1. From u = 18 the curvature falls by fifteen orders of magnitude."""
    V, *_ = square(4)
    u, y, v = Function(V).assign(start), Function(V), TestFunction(V)
    control = Control(u, riesz_map=riesz_map)
    solve((0.05 * inner(grad(y), grad(v)) + (y - u) * v) * dx == 0, y)
    form = (exp(y) - np.e) ** 2 * dx
    J = assemble(form + 1e-3 * regulariser(u - 1, u - 1) if regulariser else form)
    return ReducedFunctional(J + offset, control), u


def mass(u, v):
    return u * v * dx


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind", ["mass", "offset", "taped", "none", "riesz", "given", "matrix-free", "constrained"]
)
def test_a_start_with_a_huge_curvature_hides_no_slope(kind):
    regulariser = {"mass": mass, "offset": mass, "none": None, "riesz": None}.get(kind, smooth)
    rf, u = exponential(
        18.0, regulariser, "H1" if kind == "riesz" else "L2", 1e6 * (kind == "offset")
    )
    V, options = u.function_space(), {}
    if kind in ("given", "matrix-free"):
        form = smooth(TrialFunction(V), TestFunction(V))
        options["metric"] = form if kind == "given" else assemble(form, mat_type="matfree")
    if kind == "constrained":
        options["constraints"] = Constraint(assemble(u * dx), lower=0.5)
    result = semismooth_newton(rf, **options)
    assert entries(result.control) == pytest.approx(1, abs=1e-2 if kind == "offset" else 1e-5)


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize("tikhonov", [1e7, 1e14])
def test_a_tikhonov_that_is_far_too_large_gives_way(start, tikhonov, tmp_path):
    def solved():
        rf, _ = exponential(start, mass)
        parameters = {"tikhonov": tikhonov}
        return semismooth_newton(rf, parameters=parameters, checkpoint=tmp_path / "run.h5")

    result, resumed = solved(), solved()
    assert entries(result.control) == pytest.approx(1, abs=1e-5)
    assert resumed.tikhonov == result.tikhonov and resumed.iterations == result.iterations


def test_each_field_is_held_against_its_own_curvature():
    """The second's ν is the wrong one, and the first has the steeper slope."""
    mesh = square(2)[0].mesh()
    a, b = number(mesh, 1 + 1e-10), number(mesh, 1.0)
    J = assemble((1e6 * (a - 1) ** 2 + 1e-6 * (b - 2) ** 2) * dx(mesh))
    rf = ReducedFunctional(J, [Control(a), Control(b)])
    result = semismooth_newton(rf, parameters={"tikhonov": 2e6})
    assert list(map(float, result.control)) == pytest.approx([1, 2])


@pytest.mark.parametrize("order, weight", [(3, 1e-5), (2, 1e-1)])
def test_a_hidden_penalty_does_not_flatter_the_residual(order, weight):
    """Its curvature on rough vectors is 1e8 times that on smooth ones."""
    V = FunctionSpace(UnitIntervalMesh(150), "P", 1)
    w, v, (x,) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    data = Function(V).interpolate(sin(7 * x) + x)

    def model(u):
        g = u
        for i in range(3):
            solve(w * v * dx == (g.dx(0) if i < order else g) * v * dx, g := Function(V))
        return assemble(((u - data) ** 2 + Constant(weight) * g**2) * dx)

    result = semismooth_newton(model, start=Function(V))
    with stop_annotating():
        M, D = (assemble(a * v * dx).petscmat[:, :] for a in (w, w.dx(0)))
    root = np.linalg.cholesky(M).T
    rows = weight**0.5 * root @ np.linalg.matrix_power(np.linalg.solve(M, D), order)
    exact = np.linalg.lstsq(np.vstack([root, rows]), np.append(root @ entries(data), 0 * rows[0]))
    assert entries(result.control) == pytest.approx(exact[0], abs=1e-5)


def test_a_constant_that_the_model_hardly_feels_is_no_sign_of_a_penalty():
    def model(u):
        V = u.function_space()
        y, v, x = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
        source = (1e-4 * u - u.dx(0)) * v
        solve((inner(grad(y), grad(v)) + y * v - source) * dx == 0, y)
        return assemble((y - 0.1 * cos(pi * x[0])) ** 2 * dx)

    V, a, _ = square(12)
    result = semismooth_newton(model, start=Function(V))
    # No control does better than the nearest state in the space.
    least = assemble((project(0.1 * cos(pi * a), V) - 0.1 * cos(pi * a)) ** 2 * dx)
    assert "penalty" not in result.metric
    assert 0 <= result.objective - least < 1e-6 * result.history[0].objective


def test_the_rounding_of_a_multiplier_is_no_hidden_slope():
    """Problem 6 of Hock and Schittkowski, whose J and multiplier vanish at the minimum."""

    def model(x):
        return (1 - x[0]) ** 2, [Constraint(10 * (x[1] - x[0] ** 2), 0, 0)]

    assert semismooth_newton(model, start=[-1.2, 1.0]).control == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("weight", "limit"), [(1e5, "none"), (1e7, "none"), (1e7, "bounds"), (1e5, "sum")]
)
def test_a_stiff_penalty_on_differences_hides_no_straight_line(weight, limit):
    """Along that, the curvature is the misfit's: down to 1e-10 of the penalty's."""
    size, controls = 16, [AdjFloat(0.0) for _ in range(16)]
    times = np.arange(size) / size
    smoothing, data = np.tril(np.exp(times - times[:, None])) / size, 0.2 * np.sin(3 * times) ** 2
    rows = np.vstack([0.3 * smoothing, np.sqrt(weight) * np.diff(np.eye(size), 2, axis=0)])
    data = np.append(data, np.zeros(size - 2))
    residuals = [
        sum(a * u for a, u in zip(row, controls, strict=True) if a) for row in rows.tolist()
    ]
    J = sum((r - d) ** 2 for r, d in zip(residuals, data.tolist(), strict=True))
    bound, constraints = 1.0 if limit == "bounds" else np.inf, []
    expected = lsq_linear(rows, data, (-bound, bound), method="bvls", tol=1e-15).x
    if limit == "sum":
        constraints, basis = [Constraint(sum(controls), 0.0, 0.0)], null_space(np.ones((1, size)))
        expected = basis @ np.linalg.lstsq(rows @ basis, data)[0]
    rf = ReducedFunctional(J, list(map(Control, controls)))
    result = semismooth_newton(rf, -bound, bound, constraints=constraints)
    assert result.objective == pytest.approx(np.sum((rows @ expected - data) ** 2), rel=1e-7)
    assert np.array(result.control, dtype=float) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("is_limited", "weight"), [(False, 1e-12), (True, 1e-10)])
def test_a_fit_of_the_data_is_not_the_end_under_a_weak_regulariser(is_limited, weight):
    """Two steps fit the three means. As the weight vanishes, the smoothest such source is best."""
    V, x0, x1 = square(6)
    u, y, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    control, kernels, data = Control(u), [1 + 0 * x0, x0 * x1, x0**2], [0.3, 0.1, 0.12]
    solve(smooth(w, v) == u * v * dx, y)
    J = sum((assemble(k * y * dx) - d) ** 2 for k, d in zip(kernels, data, strict=True))
    J += assemble(Constant(weight) * smooth(u, u))
    constraints = [Constraint(assemble(x1 * y * dx), 0.2, 0.2)] * is_limited
    result = semismooth_newton(ReducedFunctional(J, control), constraints=constraints)

    pause_annotation()
    kernels, data = kernels + [x1] * is_limited, data + [0.2] * is_limited
    sources = []  # their products in H¹ with a source are its means
    for kernel in kernels:
        solve(smooth(w, v) == kernel * v * dx, y)
        solve(smooth(w, v) == y * v * dx, source := Function(V))
        sources.append(source)
    gram = np.array([[assemble(smooth(a, b)) for b in sources] for a in sources])
    gram += weight * np.diag(np.arange(len(data)) < 3)
    assert result.objective == pytest.approx(
        weight * np.dot(data, np.linalg.solve(gram, data)), rel=1e-6, abs=0
    )
