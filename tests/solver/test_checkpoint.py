"""Nothing is lost: checkpoints, interruptions and early stops."""

import json
import shutil
import signal
import sys
from pathlib import Path

import h5py
import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import assert_close, entries, factorisations, run, solver_for

from firedrake_bilinear import CheckpointError, Constraint, NotConvergedError, semismooth_newton
from firedrake_bilinear.problems.example import paper_example
from scripts.benchmark.cases import inversions, layouts

FIXTURE = Path(__file__).parents[1] / "data" / "checkpoint_v1.h5"
SCRIPT = """
import json, os, signal, sys
from firedrake import UnitSquareMesh, COMM_WORLD
from firedrake_bilinear.problems.example import paper_example

def kill(result):
    if result.iterations == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

problem = paper_example(UnitSquareMesh(8, 8), 1e-3, -1.9, 100)
result = problem.solve(checkpoint=sys.argv[1], callback=kill)
if COMM_WORLD.rank == 0:
    print(json.dumps([result.work.evaluations, [record.objective for record in result.history]]))
"""


def stop_at(iteration):
    return lambda result: result.iterations == iteration


def test_a_killed_run_resumes_on_another_number_of_ranks(tmp_path):
    path = tmp_path / "run.h5"
    command = [sys.executable, "-c", SCRIPT, str(path)]
    assert run(*command, "2").returncode == -signal.SIGKILL
    resumed = run("mpiexec", "-n", "2", *command, "-1")
    assert resumed.returncode == 0, resumed.stderr
    evaluations, objectives = json.loads(resumed.stdout.splitlines()[-1])

    problem = paper_example(UnitSquareMesh(8, 8), 1e-3, -1.9, 100)
    whole = problem.solve()
    assert objectives == pytest.approx([record.objective for record in whole.history], abs=1e-6)
    assert objectives[-1] == pytest.approx(whole.objective, abs=1e-12)
    assert evaluations < whole.work.evaluations
    finished = problem.solve(checkpoint=path)  # written by two ranks, read by one
    assert finished.work.evaluations == 1 and finished.iterations == whole.iterations
    assert_close(finished.control, whole.control, 1e-8)


def periodic():
    mesh = PeriodicUnitSquareMesh(4, 4)
    x = SpatialCoordinate(mesh)
    u, w = (
        Function(VectorFunctionSpace(mesh, "P", 1)),
        Function(FunctionSpace(mesh, "DG", 1, variant="equispaced")),
    )
    J = assemble(
        (exp(u[0] - sin(2 * pi * x[0])) + inner(u, u) + exp(w) + (w - x[1]) ** 2) * dx(degree=2)
    )
    return ReducedFunctional(J, [Control(u), Control(w)])


@pytest.mark.parametrize("model", [models.mixed_control, models.parameters, models.heat, periodic])
def test_every_kind_of_control_comes_back_exactly(model, tmp_path):
    path = tmp_path / "run.h5"
    first = semismooth_newton(model(), -1, 1.5, callback=stop_at(1), checkpoint=path)
    again = semismooth_newton(model(), -1, 1.5, callback=stop_at(1), checkpoint=path)
    assert again.work.evaluations == 1 and again.history == first.history
    assert np.array_equal(entries(again.control), entries(first.control))
    assert [file.name for file in tmp_path.iterdir()] == ["run.h5"]


def test_a_version_1_file_resumes(tmp_path):
    """It holds iterate 1 of the paper's example on 4 × 4 cells."""
    path = shutil.copy(FIXTURE, tmp_path / "run.h5")
    with h5py.File(path) as file:
        stored = json.loads(file["firedrake_bilinear"][()].tobytes())
    problem = paper_example(UnitSquareMesh(4, 4))
    result = problem.solve(checkpoint=path)
    assert (
        stored["version"] == 1 and result.history[0].objective == stored["history"][0]["objective"]
    )
    assert result.work.evaluations == result.iterations
    assert_close(result.control, problem.solve().control, 1e-8)


def sink(**options):
    rf, volume = layouts.heat_sink(12)
    return semismooth_newton(rf, 0, 1, constraints=Constraint(volume, upper=0.4), **options)


def inversion(**options):
    def variation(m):
        return 1e-5 * sqrt(inner(grad(m), grad(m)) + 1e-2) * dx(degree=2)

    return semismooth_newton(inversions.conductivity(8, variation), -0.3, 0.8, **options)


@pytest.mark.parametrize("solve", [sink, inversion])
def test_a_resumed_run_takes_the_same_path(solve, tmp_path):
    """The layout has many minima, and the inversion a metric that changes."""
    path, whole = tmp_path / "run.h5", solve()
    for last in (3, 6, None):
        resumed = solve(checkpoint=path, callback=stop_at(last))
    assert whole.iterations > 8 and resumed.converged
    assert [r.objective for r in resumed.history] == pytest.approx(
        [r.objective for r in whole.history], rel=1e-6
    )
    assert_close(resumed.control, whole.control, 1e-6)


@pytest.mark.parametrize("tikhonov", [1e-6, 0.1, None])
def test_a_run_resumes_in_another_metric(tikhonov, tmp_path):
    def solve(nu, **options):
        return semismooth_newton(models.example(8, 1e-3), -1.9, 100, {"tikhonov": nu}, **options)

    solve(1e-3, checkpoint=tmp_path / "run.h5", callback=stop_at(2))
    resumed = solve(tikhonov, checkpoint=tmp_path / "run.h5")
    assert resumed.objective == pytest.approx(solve(1e-3).objective, rel=1e-9)


def test_a_version_3_file_resumes_with_its_state(tmp_path):
    """It holds iterate 3 of the heat sink, with a radius, a multiplier and a preconditioner."""
    path, seen = shutil.copy(FIXTURE.with_name("checkpoint_v3.h5"), tmp_path / "run.h5"), []
    with h5py.File(path) as file:
        stored = json.loads(file["firedrake_bilinear"][()].tobytes())
    result = sink(checkpoint=path, callback=lambda so_far: seen.append(so_far) or bool(seen[1:]))
    assert stored["version"] == 3 and seen[0].constraint_multipliers[0] > 0
    assert [r.objective for r in result.history[:4]] == [r["objective"] for r in stored["history"]]
    step = np.abs(entries(seen[1].control) - entries(seen[0].control)).max()
    grid = 2.0**-15  # on which such a step ends
    assert step == pytest.approx(stored["state"]["radius"][0], abs=grid / 2)


@pytest.mark.parametrize(
    "change", [{"radius": [-1.0]}, {"regularisation": "x"}, {"other": 1}, {"sizes": [1.0, 2.0]}]
)
def test_a_damaged_state_is_refused(change, tmp_path):
    path = shutil.copy(FIXTURE.with_name("checkpoint_v3.h5"), tmp_path / "run.h5")
    with h5py.File(path, "a") as file:
        contents = json.loads(file["firedrake_bilinear"][()].tobytes())
        contents["state"].update(change)
        del file["firedrake_bilinear"]
        file["firedrake_bilinear"] = np.frombuffer(json.dumps(contents).encode(), dtype=np.uint8)
    with pytest.raises(CheckpointError, match="damaged"):
        sink(checkpoint=path)


def stretched():
    mesh = UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] **= 1.1
    return mesh


@pytest.mark.parametrize(
    "mesh, damage, message",
    [
        (lambda: UnitSquareMesh(4, 4), lambda data: data[: len(data) // 2], "truncated"),
        (lambda: UnitSquareMesh(4, 4), lambda data: b"", "truncated"),
        (
            lambda: UnitSquareMesh(4, 4),
            lambda d: d.replace(b'"version": 1', b'"version": 9'),
            "later release",
        ),
        (lambda: UnitSquareMesh(5, 5), bytes, "another mesh or control space"),
        (lambda: UnitSquareMesh(4, 4, diagonal="right"), bytes, "another mesh"),
        (stretched, bytes, "another mesh"),
    ],
)
def test_a_wrong_file_is_refused_and_kept(mesh, damage, message, tmp_path):
    path = tmp_path / "run.h5"
    path.write_bytes(contents := damage(FIXTURE.read_bytes()))
    with pytest.raises(CheckpointError, match=message):
        paper_example(mesh()).solve(checkpoint=path)
    assert path.read_bytes() == contents


def test_a_checkpoint_of_a_changed_problem_is_only_a_start(tmp_path):
    path = tmp_path / "run.h5"
    semismooth_newton(models.example(), -1, 1, checkpoint=path)
    old = path.read_bytes()
    with pytest.warns(UserWarning, match="the problem has changed"):
        result = semismooth_newton(models.example(nu=0.1), -1, 1, checkpoint=path)
    assert_close(result.control, semismooth_newton(models.example(nu=0.1), -1, 1).control, 1e-7)
    assert (tmp_path / "run.h5.1").read_bytes() == old


@pytest.mark.parametrize("name", ["missing/run.h5", "."])
def test_an_unwritable_path_fails_before_any_solve(name, tmp_path):
    rf = models.poisson()
    before = factorisations()
    with pytest.raises(CheckpointError, match="cannot be written"):
        semismooth_newton(rf, checkpoint=tmp_path / name)
    assert not (factorisations() - before).any()


def assert_left_at_iterate_1(solver, rf):
    result = solver.result
    assert not result.converged and result.iterations == 1
    assert np.array_equal(entries(rf.controls[0].tape_value()), entries(result.control))
    assert result.objective == pytest.approx(rf(result.control), abs=1e-12)
    assert result.objective < result.history[0].objective


def test_max_iterations_raises_with_the_best_iterate():
    solver = solver_for(rf := models.example(), parameters={"max_iterations": 1})
    with pytest.raises(NotConvergedError, match="max_iterations") as caught:
        solver.solve()
    assert caught.value.result is solver.result
    assert_left_at_iterate_1(solver, rf)


def test_a_callback_can_stop_the_solve():
    solver = solver_for(rf := models.example(), callback=stop_at(1))
    assert solver.solve() is solver.result.control and "callback" in solver.result.reason
    assert_left_at_iterate_1(solver, rf)


@pytest.mark.parametrize(
    "hook, calls", [("hessian_cb_pre", 2), ("eval_cb_post", 1), ("derivative_cb_pre", 1)]
)
def test_ctrl_c_leaves_the_best_iterate(hook, calls):
    rf, count = models.example(), []

    def interrupt(argument, *_):
        if solver.result and solver.result.iterations == 1:
            count.append(1)
            if len(count) == calls:
                signal.raise_signal(signal.SIGINT)
        return argument

    setattr(rf, hook, interrupt)
    solver = solver_for(rf)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert "interrupted" in solver.result.reason
    assert_left_at_iterate_1(solver, rf)


def test_ctrl_c_at_the_last_iterate_leaves_a_converged_result():
    def interrupt(result):
        if result.converged:
            signal.raise_signal(signal.SIGINT)

    solver = solver_for(models.example(), callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert solver.result.converged and "interrupted" not in solver.result.reason


@pytest.mark.parametrize(
    "change",
    [{"history": []}, {"history": [{"x": 1}]}, {"tikhonov": None}, {"version": "1"}, {"fields": 3}],
)
def test_damaged_contents_are_refused(change, tmp_path):
    path = shutil.copy(FIXTURE, tmp_path / "run.h5")
    with h5py.File(path, "a") as file:
        contents = {**json.loads(file["firedrake_bilinear"][()].tobytes()), **change}
        del file["firedrake_bilinear"]
        file["firedrake_bilinear"] = np.frombuffer(json.dumps(contents).encode(), dtype=np.uint8)
    with pytest.raises(CheckpointError, match="damaged"):
        paper_example(UnitSquareMesh(4, 4)).solve(checkpoint=path)
