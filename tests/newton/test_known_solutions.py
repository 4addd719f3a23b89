"""Published problems, and random ones with a dense solution."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import TIGHT, entries, lumped_mass, number, square

from firedrake_bilinear import semismooth_newton


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def troeltzsch(n):
    """Tröltzsch, Optimal Control of Partial Differential Equations, section 2.9.2."""
    V, x0, x1 = square(n)
    r2 = (x0 - 0.5) ** 2 + (x1 - 0.5) ** 2
    exact = min_value(max_value(12 * r2 - 1 / 3, 0), 1)
    u, y, v = Function(FunctionSpace(V.mesh(), "DG", 0)), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + (y - u - 1 + exact) * v) * dx(degree=6) == 0, y)
    J = assemble(((y + 142 / 3 - 12 * r2) ** 2 + u**2) / 2 * dx - 12 * y * ds)
    result = semismooth_newton(ReducedFunctional(J, Control(u)), 0, 1)
    return result, sqrt(assemble((result.control - exact) ** 2 * dx(degree=6), annotate=False))


def test_troeltzsch():
    results, errors = zip(*map(troeltzsch, (16, 32, 64)), strict=True)
    assert max(result.iterations for result in results) <= 5
    assert results[-1].objective == pytest.approx(1026.558058, abs=2e-6)
    assert order((16, 32, 64), errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("nu", [1e-5, None])
def test_stadler(nu):
    """Stadler, Comput. Optim. Appl. 44 (2009), Example 1, with ν = 1e-5."""
    V, x0, x1 = square(64)
    target = Function(V).interpolate(sin(2 * pi * x0) * sin(2 * pi * x1) * exp(2 * x0) / 6)
    u, y, v = Function(FunctionSpace(V.mesh(), "DG", 0)), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    rf = ReducedFunctional(assemble(((y - target) ** 2 + 1e-5 * u**2) / 2 * dx), Control(u))
    result = semismooth_newton(rf, -30, 30, {"l1_weight": 1e-3, "tikhonov": nu})
    assert result.iterations <= 12
    assert result.objective == pytest.approx(0.01688723846438, abs=1e-13)
    zeros = entries(result.control) == 0
    assert zeros.mean() > 0.05 and np.array_equal(zeros, entries(result.active_zero) == 1)


def mittelmann(steps):
    """Mittelmann's parabolic boundary control problem 5.1."""
    mesh = IntervalMesh(20, pi / 4)
    V, (x,), dt = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh), 1 / steps
    a, b = np.exp(1 / 3), np.exp(2 / 3)
    times = dt * np.arange(1, steps + 1)
    exact = np.clip((np.exp(times) - a) / (b - a), 0, 1)
    y, old, v = Function(V), Function(V).interpolate(cos(x)), TestFunction(V)
    u, source, weight = (number(mesh, 0.0) for _ in range(3))
    F = ((y - old) / Constant(dt) * v + y.dx(0) * v.dx(0)) * dx + (
        y + y * abs(y) ** 3 - u - source
    ) * v * ds(2)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y), solver_parameters=TIGHT)
    controls, J = [number(mesh, 0.0) for _ in times], 0
    for t, control, best in zip(times, controls, exact, strict=True):
        u.assign(control)
        source.assign(float(np.exp(-4 * t) / 4 - best))
        weight.assign(float(np.exp(-2 * t)))
        solver.solve()
        old.assign(y)
        J += dt * assemble(((b - a) / 2**1.5 * u**2 - weight * y + a / 2**0.5 * u) * ds(2))
    J += assemble((y - (np.e + 1 / np.e) * cos(x)) ** 2 / 2 * dx)
    result = semismooth_newton(ReducedFunctional(J, [Control(c) for c in controls]), 0, 1)
    return result, np.sqrt(dt * np.sum((entries(result.control) - exact) ** 2))


def test_mittelmann():
    results, errors = zip(*map(mittelmann, (10, 20, 40)), strict=True)
    assert max(result.iterations for result in results) <= 6
    assert [r.objective for r in results] == pytest.approx([2.77773, 2.74948, 2.73492], abs=1e-5)
    assert order((10, 20, 40), errors) == pytest.approx(1, abs=0.2)


def dense_minimiser(H, c, lower, upper, weights):
    """argmin ½uᵀHu + cᵀu + Σ weights |u|, by cycles of exact coordinate minimisation."""
    n = len(c)
    u = np.clip(np.zeros(n), lower, upper)
    for _ in range(20000):
        previous = u.copy()
        for i in range(n):
            q = u[i] - (H[i] @ u + c[i]) / H[i, i]
            shrunk = np.sign(q) * max(abs(q) - weights[i] / H[i, i], 0)
            u[i] = min(max(shrunk, lower[i]), upper[i])
        if np.abs(u - previous).max() < 1e-13:
            return u
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize("seed", range(40))
def test_random_convex_problems(seed):
    random = np.random.default_rng(seed)
    V, _, _ = square(3)
    U = FunctionSpace(V.mesh(), *[("P", 1), ("DG", 0)][seed % 2])

    def field(space, low, high):
        return Function(space, val=random.uniform(low, high, space.dim()))

    nu, gamma = 10 ** random.uniform(-4.5, 0), random.choice([0, 10 ** random.uniform(-3, -0.5)])
    u, y, v = field(U, -5, 5), Function(V), TestFunction(V)
    diffusion, target = field(V, 0.01, 0.3), field(V, -3, 3)
    solve(F := (diffusion * inner(grad(y), grad(v)) + (y - u) * v) * dx == 0, y)
    J = assemble(((y - target) ** 2 + Constant(nu) * u**2) / 2 * dx)
    rf = ReducedFunctional(J, Control(u))
    lower = random.uniform(-3, 1, U.dim())
    upper = lower + random.uniform(0, 4, U.dim()) * (random.random(U.dim()) > 0.1)
    lower[random.random(U.dim()) < 0.2], upper[random.random(U.dim()) < 0.2] = -np.inf, np.inf

    parameters = {"l1_weight": gamma, "tikhonov": nu if seed % 3 else None}
    result = semismooth_newton(rf, Function(U, val=lower), Function(U, val=upper), parameters)
    pause_annotation()
    forms = (
        derivative(F.lhs, y),
        derivative(-F.lhs, u),
        *(TrialFunction(W) * TestFunction(W) * dx for W in (V, U)),
    )
    A, B, M, N = (assemble(form).M.values for form in forms)
    S = np.linalg.solve(A, B)
    H, c = S.T @ M @ S + nu * N, -S.T @ M @ entries(target)
    expected = dense_minimiser(H, c, lower, upper, gamma * lumped_mass(u))
    found = entries(result.control)
    assert np.abs(found - expected).max() < 1e-6
    assert np.array_equal(found == 0, expected == 0)
    assert np.all(lower <= found) and np.all(found <= upper)
    assert result.iterations <= 12
