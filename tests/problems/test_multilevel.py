"""Coarse to fine."""

import models
import pytest
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_a_minimum
from models import TIGHT, assert_close, entries, factorisations, tracking

from firedrake_bilinear import InputError, VerificationError, coarse_to_fine, semismooth_newton
from firedrake_bilinear.problems.example import paper_example


def taped_example(mesh, parameters=TIGHT):
    return MinimizationProblem(models.example(mesh=mesh, parameters=parameters), bounds=(-1, 1))


@pytest.mark.parametrize("build", [paper_example, taped_example])
def test_two_steps_are_left_on_the_fine_mesh(build, tape):
    hierarchy = MeshHierarchy(UnitSquareMesh(16, 16), 2)
    result = coarse_to_fine(hierarchy, build)
    assert not tape.get_blocks()
    direct = paper_example(hierarchy[-1]).solve()
    assert result.iterations <= 2
    assert result.history[0].residual < 0.05 * direct.history[0].residual
    assert result.work.factorisations == 1
    assert_close(result.control, direct.control, 1e-7)


def test_taping_starts_from_the_coarser_state():
    steps, values = [], []

    def build(mesh):
        before = factorisations()
        problem = taped_example(mesh, {"snes_rtol": 1e-8})
        steps.append((factorisations() - before).sum())
        values.append(float(problem.reduced_functional.functional))
        return problem

    hierarchy = MeshHierarchy(UnitSquareMesh(16, 16), 2)
    coarse_to_fine(hierarchy, build)
    build(hierarchy[-1])
    assert steps[-2] <= 3 and steps[-1] == 7
    assert values[-2] == pytest.approx(values[-1], abs=1e-8)


def reaction(mesh, steps=1, source=1.0, **options):
    V = FunctionSpace(mesh, "P", 1)
    u, y, old, v = Function(V), Function(V), Function(V), TestFunction(V)
    F = (inner(grad(y), grad(v)) + (y - old + y**3 - u - source) * v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y), **options)
    for _ in range(steps):
        solver.solve()
        old.assign(y)
    return ReducedFunctional(tracking(y, u, SpatialCoordinate(mesh)[0]), Control(u))


def test_a_time_loop_may_have_more_steps_on_a_finer_mesh():
    hierarchy = MeshHierarchy(UnitSquareMesh(3, 3), 1)
    result = coarse_to_fine(
        hierarchy, lambda mesh: reaction(mesh, 2 if mesh is hierarchy[0] else 4)
    )
    assert_close(result.control, semismooth_newton(reaction(hierarchy[1], 4)).control, 1e-7)


def test_a_solver_that_cannot_improve_on_the_coarse_state_starts_as_written():
    # The state is constant, so the coarse one is exact and no residual falls by 1e-10 from there.
    relative_only = {"snes_rtol": 1e-10, "snes_stol": 0, "snes_max_it": 10}
    hierarchy, meshes = MeshHierarchy(UnitSquareMesh(3, 3), 1), []

    def build(mesh):
        meshes.append(mesh)
        return reaction(mesh, solver_parameters=relative_only)

    result = coarse_to_fine(hierarchy, build)
    assert meshes == [hierarchy[0], hierarchy[1], hierarchy[1]]
    assert_close(result.control, semismooth_newton(build(hierarchy[1])).control, 1e-7)


def test_a_model_that_fails_from_its_own_guess_says_so():
    hierarchy = MeshHierarchy(UnitSquareMesh(3, 3), 1)
    with pytest.raises(ConvergenceError):
        coarse_to_fine(hierarchy, lambda mesh: reaction(mesh, solver_parameters={"snes_max_it": 1}))


def test_a_solve_for_data_keeps_its_own_guess():
    """One linearised step from zero is the user's data here, not an approximation."""
    data = []

    def build(mesh):
        V = FunctionSpace(mesh, "P", 1)
        u, y, v = Function(V), Function(V), TestFunction(V)
        solve((y + y**3 - 1) * v * dx == 0, y, solver_parameters={"snes_type": "ksponly"})
        data.append(entries(y))
        return ReducedFunctional(assemble((u - y) ** 2 * dx), Control(u))

    coarse_to_fine(MeshHierarchy(UnitSquareMesh(2, 2), 1), build, {"fast_tape": False})
    assert data[-1] == pytest.approx(1, abs=1e-12)


def test_a_single_mesh_is_refused():
    with pytest.raises(InputError, match="MeshHierarchy"):
        coarse_to_fine(UnitSquareMesh(2, 2), paper_example)


@pytest.mark.parametrize("fixed_by", ["measure", "derivative_components"])
def test_fixed_values_stay_as_the_fine_model_has_them(fixed_by):
    def build(mesh):
        V, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
        u, k = (Function(V).interpolate(sin(5 * x[1]) ** 2) for _ in range(2))
        y, v = Function(V), TestFunction(V)
        controls = [Control(u), Control(k)]
        solve((inner(grad(y), grad(v)) - k * v) * dx == 0, y, DirichletBC(V, u, "on_boundary"))
        J = assemble((y - 1) ** 2 * dx + 0.01 * u**2 * ds)
        return ReducedFunctional(J, controls, derivative_components=(0,))

    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 2)
    measure = ds(2) if fixed_by == "measure" else ds
    expected = semismooth_newton(build(meshes[-1]), measure=measure).objective
    assert coarse_to_fine(meshes, build, measure=measure).objective == pytest.approx(
        expected, rel=1e-9
    )


def test_a_state_on_a_mesh_outside_the_hierarchy():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "P", 1))
        V = FunctionSpace(UnitSquareMesh(3, 3), "P", 1)
        source, y, v = Function(V).interpolate(u), Function(V), TestFunction(V)
        solve((inner(grad(y), grad(v)) + (y + y**3 - source) * v) * dx == 0, y)
        return ReducedFunctional(assemble((y - 1) ** 2 * dx) + assemble(u**2 * dx), Control(u))

    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    expected = semismooth_newton(build(meshes[-1])).objective
    assert coarse_to_fine(meshes, build).objective == pytest.approx(expected, rel=1e-9)


def smoothed(u):
    V = u.function_space()
    x, y, v = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + (y**3 + (2 + u) * y - 10 * x[0]) * v) * dx == 0, y)
    return assemble(((y - 3 * x[1]) ** 2 + 0.01 * (u**2 + inner(grad(u), grad(u)))) * dx)


def zero(mesh):
    return Function(FunctionSpace(mesh, "P", 1))


@pytest.mark.parametrize("level", [0, -1, None])
def test_a_model_is_a_function_on_every_mesh(level):
    def metric(mesh):
        V = zero(mesh).function_space()
        return inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx

    pause_annotation()
    hierarchy = MeshHierarchy(UnitSquareMesh(3, 3), 2)
    start = zero if level is None else zero(hierarchy[level])
    ceiling = lambda mesh: 1 + 0 * SpatialCoordinate(mesh)[0]  # noqa: E731
    result = coarse_to_fine(
        hierarchy, smoothed, start=start, lower=-1, upper=ceiling, metric=metric
    )
    assert result.verified and "given" in result.metric and result.iterations <= 3
    assert_is_a_minimum(result, smoothed, -1, 1)


def test_a_built_tape_is_verified_on_the_finest_mesh():
    def build(mesh):
        return ReducedFunctional(smoothed(u := zero(mesh)), Control(u))

    hierarchy = MeshHierarchy(UnitSquareMesh(3, 3), 1)
    assert coarse_to_fine(hierarchy, build, model=smoothed, lower=-1, upper=1).verified
    with pytest.raises(VerificationError):
        coarse_to_fine(hierarchy, build, model=lambda u: 2 * smoothed(u))


def test_a_callback_stops_on_any_mesh_and_a_checkpoint_goes_on_from_there(tmp_path):
    hierarchy, seen = MeshHierarchy(UnitSquareMesh(3, 3), 2), []

    def stop_on(level):
        def callback(so_far):
            seen.append(
                (list(hierarchy).index(so_far.control.function_space().mesh()), so_far.iterations)
            )
            return seen[-1] == (level, 1)

        return callback

    options = {"start": zero, "lower": -1, "upper": 1, "checkpoint": tmp_path / "run.h5"}
    assert not coarse_to_fine(hierarchy, smoothed, callback=stop_on(1), **options).converged
    assert seen[0] == (0, 0) and seen[-1] == (1, 1)
    seen.clear()
    assert coarse_to_fine(hierarchy, smoothed, callback=stop_on(None), **options).verified
    assert seen[0] == (1, 1) and (tmp_path / "run.h5").exists()
