"""Inputs that break optimisers on pyadjoint."""

import gc
import re
import weakref

import models
import numpy as np
import pytest
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from models import assert_close, entries, factorisations, number, smooth, solver_for, square
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_bilinear import (
    FastReducedFunctional,
    InputError,
    NotConvergedError,
    OptimisationError,
    SemismoothNewtonSolver,
    semismooth_newton,
)
from firedrake_bilinear.tape.solve.assembled_jacobian import AssembledJacobian


def test_a_solver_object_takes_new_boundary_values():
    optima = []
    for solver_object in (False, True):
        y, u, x0 = models.dirichlet_control(solver_object)
        misfit = assemble((y - x0) ** 2 * dx)
        fast = FastReducedFunctional(ReducedFunctional(misfit, Control(u)))
        two = Function(u.function_space(), val=np.full(u.function_space().dim(), 2.0))
        if not solver_object:
            expected = ReducedFunctional(misfit, Control(u))(two)
            assert expected == pytest.approx(1.8525561653, abs=1e-9)
        assert fast(two) == pytest.approx(expected, abs=1e-12)
        rf = ReducedFunctional(misfit + assemble(0.01 * u**2 * ds), Control(u))
        optima.append(semismooth_newton(rf, 0.1, 0.8, measure=ds).control)
    assert_close(*optima, 1e-7)
    with pytest.raises(InputError, match="old boundary values"):
        semismooth_newton(rf, 0.1, 0.8, {"fast_tape": False})


def inverse_root(start=1.0):
    """y = 1/√u, by two solves. The first diverges for u < 0."""
    V, _, _ = square(2, "DG", 0)
    u, w, y, v = Function(V).assign(start), Function(V).assign(1.0), Function(V), TestFunction(V)
    solve((w**2 - u) * v * dx == 0, w, solver_parameters=models.TIGHT)
    problem = LinearVariationalProblem(
        w * TrialFunction(V) * v * dx, v * dx, y, constant_jacobian=True
    )
    LinearVariationalSolver(problem).solve()
    return u, y


def test_a_failed_evaluation_leaves_no_trace():
    u, y = inverse_root()
    fast = FastReducedFunctional(ReducedFunctional(assemble(y * dx), Control(u)))
    pause_annotation()
    assert fast(u.assign(4.0)) == pytest.approx(0.5)
    with pytest.raises(OptimisationError):
        fast(u.assign(-3.0))
    assert fast(u.assign(16.0)) == pytest.approx(0.25, abs=1e-13)


@pytest.mark.parametrize("fast", [True, False])
def test_a_diverging_trial_is_shortened(fast):
    u, y = inverse_root(start=4.0)
    rf, tried = ReducedFunctional(assemble((y - 2) ** 2 * dx), Control(u)), []
    rf.eval_cb_pre = lambda control: tried.append(entries(control).min())
    result = semismooth_newton(rf, -50, 50, {"fast_tape": fast, "tikhonov": 0.01})
    assert min(tried) < 0
    assert entries(result.control) == pytest.approx(0.25, abs=1e-9)
    for value in (4.0, 16.0):  # the user's functional is none the worse for it
        assert rf(u.assign(value, annotate=False)) == pytest.approx((value**-0.5 - 2) ** 2)


def test_a_trial_where_the_functional_is_not_finite_is_shortened():
    V, _, _ = square(2, "DG", 0)
    u = Function(V).assign(10.0)
    result = semismooth_newton(ReducedFunctional(assemble((u - ln(u)) * dx), Control(u)))
    assert result.work.evaluations > result.iterations + 1
    assert entries(result.control) == pytest.approx(1, abs=1e-9)


def test_a_model_that_fails_at_the_start_says_so():
    u, y = inverse_root()
    rf = ReducedFunctional(assemble(y * dx), Control(u))
    with pytest.raises(NotConvergedError, match="fails at the starting control") as caught:
        semismooth_newton(rf, -2, -1)
    assert not caught.value.result.converged
    assert rf(u) == pytest.approx(1)


@pytest.mark.parametrize("fast", [True, False])
def test_a_missing_datum_is_not_blamed_on_the_tape(fast):
    V, _, _ = square(4)
    u, data = Function(V), Function(V)
    data.dat.data[0] = np.nan
    rf = ReducedFunctional(assemble((u - data) ** 2 * dx), Control(u))
    with pytest.raises(NotConvergedError, match="is nan.*its data"):
        semismooth_newton(rf, parameters={"fast_tape": fast})


@pytest.mark.parametrize("fast", [True, False])
def test_a_solve_leaves_no_cycle_that_keeps_the_tape_alive(fast):
    """Each rank collects cycles in its own time, and Firedrake hangs if only some keep a tape."""
    # Compiling a kernel leaves cycles of Firedrake's own.
    semismooth_newton(models.example(4), -1, 1, {"fast_tape": fast})
    with set_working_tape(Tape()):
        rf = models.example(4)
    node = weakref.ref(rf.tape.get_blocks()[-1].get_dependencies()[0])
    gc.disable()
    try:
        assert semismooth_newton(rf, -1, 1, {"fast_tape": fast}).converged
        del rf
        assert node() is None
    finally:
        gc.enable()


def test_negative_curvature_still_descends():
    V, x0, _ = square(4, "DG", 0)
    u = Function(V).interpolate(0.1 * (x0 - 0.5))
    signs = np.sign(entries(u))
    result = semismooth_newton(ReducedFunctional(assemble((u**2 - 1) ** 2 * dx), Control(u)), -3, 3)
    assert entries(result.control) == pytest.approx(signs, abs=1e-8)
    assert np.diff([record.objective for record in result.history]).max() <= 0


def test_rosenbrock():
    mesh = UnitIntervalMesh(1)
    a, b = number(mesh, -1.2), number(mesh, 1.0)
    rf = ReducedFunctional(
        assemble((100 * (b - a**2) ** 2 + (1 - a) ** 2) * dx), [Control(a), Control(b)]
    )
    result = semismooth_newton(rf, parameters={"tolerance": 1e-11})
    assert entries(result.control) == pytest.approx(1, abs=1e-7) and result.iterations < 35


@pytest.mark.parametrize("fast", [True, False])
def test_the_tape_is_read_afresh_and_left_at_the_result(fast):
    expected = semismooth_newton(models.example(), -1, 1)
    rf = models.example()
    solver = solver_for(rf, parameters={"fast_tape": fast})
    taylor_test(rf, smooth(rf, 0.4, 3), smooth(rf, 0.1, 5))
    rf.controls[0].update(smooth(rf, -0.5, 1))  # and no replay
    control = solver.solve()
    assert_close(control, expected.control, 1e-7)
    assert np.array_equal(entries(rf.controls[0].tape_value()), entries(control))
    left_there = rf.derivative()
    assert rf(control) == pytest.approx(solver.result.objective, abs=1e-12)
    assert_close(left_there, rf.derivative())
    assert not entries(rf.controls[0].control).any()


def test_data_changed_through_another_control_are_seen():
    V, _, _ = square(2, "DG", 0)
    u, datum = Function(V), number(V.mesh(), 1.0)
    target = Function(V).interpolate(2 * datum)
    solver = solver_for(
        ReducedFunctional(assemble((u - target) ** 2 * dx), Control(u)), (None, None)
    )
    assert entries(solver.solve()) == pytest.approx(2)
    Control(datum).update(number(V.mesh(), 4.0))
    assert entries(solver.solve()) == pytest.approx(8)


@pytest.mark.parametrize("fast", [True, False])
def test_no_block_is_added_to_any_tape(tape, fast):
    expected = semismooth_newton(models.heat(steps=2, n=2), -1, 1)
    rf = models.heat(steps=2, n=2)
    blocks = len(tape.get_blocks())
    with set_working_tape(Tape()) as other:
        solver = solver_for(rf, parameters={"fast_tape": fast})
        assert_close(solver.solve(), expected.control, 1e-7)
        solver.certify()
    assert annotate_tape() and not other.get_blocks() and len(tape.get_blocks()) == blocks


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"lower": 1, "upper": -1}, "lower bound is above the upper"),
        ({"lower": np.nan}, "lower bound is NaN"),
        ({"lower": np.inf}, "no finite value"),
        ({"upper": "1"}, "upper bound of control 0 is a str"),
        ({"upper": np.ones(25)}, "has shape"),
        ({"parameters": {"tikhonov": 0}}, "tikhonov must be a positive number"),
        ({"parameters": {"tikhonov": -1}}, "tikhonov must be a positive number"),
        ({"parameters": {"tikhonov": [1, 2]}}, "2 values for 1 controls"),
        ({"parameters": {"tolerence": 1e-3}}, "Did you mean 'tolerance'"),
        ({"parameters": {"l1_weight": -1}}, "l1_weight must be"),
        ({"parameters": {"max_iterations": 2.5}}, "whole number"),
        ({"parameters": {"algorithm": "newton"}}, "'safeguarded' or 'paper'"),
        ({"measure": "ds"}, "UFL measure"),
        ({"measure": ds(9)}, "measure"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_input_is_refused_before_any_solve(arguments, message):
    rf = models.poisson()
    taped, before = float(rf.functional), factorisations()
    with pytest.raises(InputError, match=message):
        semismooth_newton(rf, **arguments)
    assert not (factorisations() - before).any()
    assert rf(rf.controls[0].control) == pytest.approx(taped)


def test_bad_problems_are_refused():
    rf = models.poisson()
    V = rf.controls[0].control.function_space()
    with pytest.raises(InputError, match="on another mesh"):
        solver_for(rf, (Function(square()[0]), None))
    with pytest.raises(InputError, match="At 1 nodes.*NaN"):
        solver_for(rf, (None, Function(V, val=np.r_[np.nan, np.ones(V.dim() - 1)])))
    with pytest.raises(InputError, match="InequalityConstraint cannot be used"):
        SemismoothNewtonSolver(MinimizationProblem(rf, constraints=InequalityConstraint()))
    with pytest.raises(InputError, match="Write MinimizationProblem"):
        SemismoothNewtonSolver(rf)
    with pytest.raises(InputError, match='is a Constant.*"R"'):
        semismooth_newton(ReducedFunctional(rf.functional, Control(Constant(1.0))))
    u = Function(FunctionSpace(V.mesh(), "RT", 1))
    with pytest.raises(InputError, match="cannot be bounded"):
        semismooth_newton(ReducedFunctional(assemble(u**2 * dx), Control(u)), 0, 1)


def test_a_functional_that_ignores_a_control_says_so():
    rf = models.poisson()
    idle = Control(Function(rf.controls[0].control.function_space()))
    with pytest.raises(InputError, match="does not depend on control 0"):
        semismooth_newton(ReducedFunctional(rf.functional, idle))
    with pytest.warns(UserWarning, match="does not depend on control 1"):
        result = semismooth_newton(ReducedFunctional(rf.functional, [rf.controls[0], idle]), -1, 1)
    assert not entries(result.control[1]).any()


@pytest.mark.parametrize("scale", [1e8, 1e-8, -1])
def test_the_scale_of_the_functional_does_not_matter(scale):
    expected = semismooth_newton(models.example(), -1, 1)
    kind = MinimizationProblem if scale > 0 else MaximizationProblem
    plain = models.example()
    for rf in (
        models.example(scale=scale),
        ReducedFunctional(scale * plain.functional, plain.controls[0]),
    ):
        solver = SemismoothNewtonSolver(kind(rf, bounds=(-1, 1)))
        assert_close(solver.solve(), expected.control)
        assert solver.result.objective == pytest.approx(scale * expected.objective, rel=1e-12)


@pytest.mark.parametrize("width", [1e4, 1e-6])
def test_the_size_of_the_domain_does_not_matter(width):
    def optimum(length):
        mesh = SquareMesh(8, 8, length)
        V, x, L = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh), Constant(length)
        u, y, v = Function(V), Function(V), TestFunction(V)
        F = (L**2 * inner(grad(y), grad(v)) + (y**3 + 2 * y + u * y - 9 * x[0] / L) * v) * dx
        solve(F == 0, y)
        J = models.tracking(y, u, 3 * x[1] / L)
        return semismooth_newton(ReducedFunctional(J, Control(u)), -1, 1).control

    assert_close(optimum(width), optimum(1), 1e-7)


LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "snes_rtol": 1e-3}


@pytest.mark.parametrize("loose", [LOOSE, {**LOOSE, "ksp_atol": 1e-2}])
def test_the_fast_tape_solves_past_loose_tolerances(loose):
    expected = semismooth_newton(models.example(16), -1, 1).control
    assert_close(
        semismooth_newton(models.example(16, parameters=loose), -1, 1).control, expected, 1e-7
    )


@pytest.mark.parametrize(
    "model, parameters",
    [
        ({**LOOSE, "snes_atol": 1e-3, "ksp_rtol": 0.1}, {"fast_tape": False}),
        (None, {"tolerance": 1e-20}),
    ],
)
def test_a_noise_floor_is_a_prompt_stop(model, parameters):
    exact = models.example(16)
    best = semismooth_newton(exact, -1, 1).objective
    with pytest.raises(NotConvergedError, match="noise floor") as caught:
        semismooth_newton(models.example(16, parameters=model), -1, 1, parameters)
    result = caught.value.result
    assert result.iterations <= 15 and result.work.evaluations <= 50
    found = Function(exact.controls[0].control.function_space(), val=entries(result.control))
    assert exact(found) == pytest.approx(best, rel=1e-4)


def test_on_the_stock_tape_a_schedule_gets_hessians_from_differences(tape):
    def record(steps):
        V, x0, x1 = square()
        y, old, u, v = Function(V), Function(V).interpolate(x0), Function(V), TestFunction(V)
        control = Control(u)
        for _ in steps:
            F = ((y - old) * v + 0.1 * (inner(grad(y), grad(v)) + (y**3 - u) * v)) * dx
            solve(F == 0, y, solver_parameters=models.TIGHT)
            old.assign(y)
        return ReducedFunctional(models.tracking(y, u, x1), control)

    with set_working_tape(Tape()):
        expected = semismooth_newton(record(range(3)), -1, 1)
    tape.enable_checkpointing(SingleMemoryStorageSchedule())
    rf, tried = record(tape.timestepper(iter(range(3)))), []
    rf.eval_cb_pre = lambda u: tried.append(np.abs(entries(u)).max())
    result = semismooth_newton(rf, -1, 1, {"fast_tape": False})
    assert "differences" in result.tape and "checkpoint schedule" in result.tape
    assert_close(result.control, expected.control, 1e-7)
    assert max(tried) <= 1


def test_a_block_without_second_derivatives_gets_differences():
    V, _, _ = square(2, "DG", 0)
    u = Function(V).assign(1.0)
    J = assemble((models.cube(u) - 8) ** 2 * dx)
    result = semismooth_newton(ReducedFunctional(J, Control(u)), 0.5, 5)
    assert "stock CubeBlock" in result.tape and "differences" in result.tape
    assert entries(result.control) == pytest.approx(2, abs=1e-8)


def live_petsc_objects(path):
    """The matrices, vectors and solvers that PETSc's log has seen made and not destroyed."""
    gc.collect()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    viewer = PETSc.Viewer().createASCII(str(path))
    PETSc.Log.view(viewer)
    viewer.destroy()
    kinds = "Matrix|Vector|Krylov Solver|Preconditioner|Index Set"
    rows = re.findall(rf"^ *(?:{kinds}) +(\d+) +(\d+)", path.read_text(), re.MULTILINE)
    return sum(int(made) - int(destroyed) for made, destroyed in rows)


@pytest.mark.parametrize("leaks", [False, True])
def test_memory_stays_flat_over_many_solves(leaks, monkeypatch, tmp_path):
    rf, leaked = models.example(8), []
    start = smooth(rf, 0, 1)
    if leaks:  # to show that the count would notice
        monkeypatch.setattr(AssembledJacobian, "destroy", lambda self: leaked.append(self._ksp))

    def alive_after(solves):
        for _ in range(solves):
            with stop_annotating():  # or the tape would keep each copy
                rf.controls[0].update(start)
            semismooth_newton(rf, -1, 1, {"quiet": True})
        return live_petsc_objects(tmp_path / "log.txt")

    settled = alive_after(2)
    growth = alive_after(5) - settled
    assert growth >= 5 if leaks else growth <= 0


def test_a_hessian_that_is_close_to_nu_only_on_smooth_controls():
    """The H¹ term is invisible to the first steps, which then trust the projection formula."""
    V, x0, x1 = square(16)
    u, target = Function(V), Function(V).interpolate(1 + cos(pi * x0) * cos(pi * x1) / 4)
    cost = (u - target) ** 2 * dx(scheme="KMV", degree=1) + 4e-3 * inner(grad(u), grad(u)) * dx
    rf = ReducedFunctional(assemble(0.5 * cost), Control(u))
    result = semismooth_newton(rf, 0, 1.1, {"tikhonov": 1.0})
    assert models.stock_residual(rf, result.control, 1.0, 0, 1.1) <= 1e-8
    assert result.iterations <= 8
    assert np.diff([record.objective for record in result.history]).max() <= 1e-14
