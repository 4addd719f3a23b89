"""Ranks and the members of an ensemble agree on every decision, and an error ends them all."""

import gc
import sys
import weakref
from contextlib import suppress

import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import entries, run, solver_for

from firedrake_bilinear import (
    Constraint,
    InputError,
    NotConvergedError,
    SemismoothNewtonSolver,
    VerificationError,
    check_tape,
    coarse_to_fine,
    semismooth_newton,
)

IS_LAST = COMM_WORLD.rank == 1


def tracking(u, target=0.0):
    V = u.function_space()
    x, y, v = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V)
    solve((inner(grad(y), grad(v)) + (y**3 + (2 + u) * y - 10 * x[0]) * v) * dx == 0, y)
    return assemble(((y - 3 * x[1] - Constant(target)) ** 2 + 0.01 * u**2) / 2 * dx)


def control(comm, cells=4, value=0.0, element=("P", 1)):
    V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), *element)
    return Function(V).assign(value, annotate=False)


def functional(is_ensemble, model=lambda u: tracking(u, IS_LAST), **options):
    if not is_ensemble:
        return ReducedFunctional(tracking(u := control(COMM_WORLD)), Control(u))
    ensemble = Ensemble(COMM_WORLD, 1)
    u = control(ensemble.comm, **options)
    return EnsembleReducedFunctional(model(u), Control(u), ensemble)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_ensemble", [False, True])
def test_a_callback_on_one_rank_stops_or_fails_all(is_ensemble):
    rf = functional(is_ensemble)
    stop = (lambda so_far: so_far.iterations == 1) if IS_LAST else None
    assert semismooth_newton(rf, -1, 1, callback=stop).iterations == 1

    for error in (
        OSError(2, "no log"),
        SystemExit("no log"),
        KeyboardInterrupt("no log"),
        Unpicklable("no log", 1),
    ):

        def fail(*_, error=error):
            if IS_LAST:
                raise error

        for _ in range(2):  # with the very same error
            with pytest.raises(BaseException, match="no log") as caught:
                semismooth_newton(rf, -1, 1, callback=fail)
        assert type(caught.value) is type(error) or isinstance(error, Unpicklable)

    own = getattr(rf, "local_reduced_functional", rf)
    for name in ("eval_cb_pre", "eval_cb_post", "hessian_cb_pre"):
        default = getattr(own, name)
        setattr(own, name, lambda *_: {}["no log"] if IS_LAST else None)
        with pytest.raises(KeyError, match="no log"):
            semismooth_newton(rf, -1, 1)
        setattr(own, name, default)
    assert semismooth_newton(rf, -1, 1).converged


@pytest.mark.parallel(2)
def test_a_block_that_fails_on_one_rank_fails_on_both():
    class Fragile(models.CubeBlock):
        def recompute_component(self, inputs, *rest):
            result = super().recompute_component(inputs, *rest)
            if IS_LAST and entries(result).max() > 3:
                raise MemoryError("too large")
            return result

    u = control(COMM_WORLD, value=1.0, element=("DG", 0))
    rf = ReducedFunctional(assemble((models.cube(u, Fragile) - 8) ** 2 * dx), Control(u))
    with pytest.raises(MemoryError, match="too large"):
        semismooth_newton(rf, 0.5, 5)


def fail_on_one_rank():
    if IS_LAST:
        raise OSError("no file")


@pytest.mark.parallel(2)
def test_a_constraint_or_a_level_that_fails_on_one_rank_fails_on_both():
    class Budget(UFLInequalityConstraint):
        def function(self, m):
            value = super().function(m)
            fail_on_one_rank()
            return value

    rf = functional(False)
    pause_annotation()
    u, meshes = rf.controls[0].control, MeshHierarchy(UnitSquareMesh(2, 2), 1)
    with pytest.raises(OSError, match="no file"):
        semismooth_newton(rf, constraints=Budget((0.1 - u) * dx, rf.controls[0]))
    with pytest.raises(OSError, match="no file"):
        coarse_to_fine(meshes, lambda mesh: fail_on_one_rank())
    with pytest.raises(OSError, match="no file"):
        coarse_to_fine(meshes, tracking, start=u, upper=lambda mesh: fail_on_one_rank())


@pytest.mark.parallel(2)
def test_after_an_error_both_ranks_let_go_of_the_tape():
    with set_working_tape(Tape()):
        rf = functional(False)
    node = weakref.ref(rf.tape.get_blocks()[-1].get_dependencies()[0])
    gc.disable()
    try:
        with suppress(OSError):
            check_tape(rf, model=lambda u: fail_on_one_rank() or 0.0)
        del rf
        assert node() is None
    finally:
        gc.enable()


@pytest.mark.parallel(2)
def test_a_model_that_differs_between_the_ranks_is_refused():
    def weighted(u):
        return tracking(u) + (1.0 + IS_LAST) * assemble(u * dx)

    def branching(u):
        J, extra = tracking(u), assemble(u * dx)
        return J + extra if IS_LAST else J

    class Local(ReducedFunctional):
        def __call__(self, values):
            return super().__call__(values) + IS_LAST

    u = control(COMM_WORLD)
    for rf, start in ((weighted, u), (branching, u), (Local(tracking(u), Control(u)), None)):
        with pytest.raises(InputError, match="needs an allreduce"):
            semismooth_newton(rf, -1, 1, start=start)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("element", [("P", 2), ("R", 0)])
def test_members_may_have_their_own_controls_in_different_spaces(element):
    ensemble = Ensemble(COMM_WORLD, 1)
    u = control(ensemble.comm, element=element if IS_LAST else ("P", 1))
    J = assemble(((u - Constant(1 + IS_LAST)) ** 2 + inner(grad(u), grad(u))) * dx)
    rf = EnsembleReducedFunctional(J, Control(u), ensemble, scatter_control=False)
    assert entries(semismooth_newton(rf).control) == pytest.approx(1 + IS_LAST)


@pytest.mark.parallel(2)
def test_a_model_is_verified_taped_again_or_refuted_on_both_ranks():
    def branching(u):
        J = tracking(u, 0.5 if assemble(u * dx) < -0.05 else 0.4)
        return J, [Constraint(u, lower=Constant(-0.9) + 0.1 * u**2)]

    def wrong_on_one_rank(u):
        copy = Function(u.function_space()).interpolate(u)
        copy.dat.data[:] = np.maximum(entries(copy), -0.5 if IS_LAST else -9)
        return tracking(copy, 1.0)

    pause_annotation()
    result, serial = (
        semismooth_newton(branching, -1, 1, start=control(c)) for c in (COMM_WORLD, COMM_SELF)
    )
    assert result.verified and result.work.model_runs > 4
    assert result.objective == pytest.approx(serial.objective, rel=1e-8)
    with pytest.raises(VerificationError, match="the interpolate that gives"):
        semismooth_newton(wrong_on_one_rank, -1, 1, start=control(COMM_WORLD))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cells", [1, 2, 3])
def test_ranks_that_own_one_node_or_none(cells):
    V = FunctionSpace(UnitIntervalMesh(cells), "P", 1)
    (x,), u, y, v = SpatialCoordinate(V.mesh()), Function(V), Function(V), TestFunction(V)
    k = Function(V).assign(AdjFloat(1.0))
    solve((k * y.dx(0) * v.dx(0) + (2 * y - u - x) * v) * dx == 0, y)
    rf = ReducedFunctional(assemble(((y - 0.3 * x) ** 2 + 0.01 * u**2) * dx), Control(u))
    solver = SemismoothNewtonSolver(MinimizationProblem(rf, constraints=Constraint(y, upper=0.1)))
    solver.solve()
    assert solver.certify().is_strict_local_minimum


@pytest.mark.parallel(2)
@pytest.mark.parametrize("element", [("DG", 0), ("R", 0)])
def test_members_that_start_apart_find_the_one_minimum(element):
    def model(u):
        return assemble((u - Constant(IS_LAST)) ** 2 * dx)

    cells = 2 + (IS_LAST and element[0] == "R")  # a number needs no common mesh
    rf = functional(True, model, cells=cells, value=0.01 * IS_LAST, element=element)
    assert entries(semismooth_newton(rf).control) == pytest.approx(0.5)


@pytest.mark.parallel(2)
def test_members_that_differ_in_the_problem_are_refused():
    rf = functional(True)
    pause_annotation()
    for words, arguments, options in [
        ("their bounds", (-1, 1 + IS_LAST), {}),
        ("same parameters", (-1, 1, {"max_iterations": 5 + IS_LAST}), {}),
        ("Unknown parameter", (-1, 1, {"tolerence": 1} if IS_LAST else {}), {}),
        ("A constraint is a str", (-1, 1), {"constraints": "u < 1" if IS_LAST else None}),
    ]:
        with pytest.raises(InputError, match=words):
            semismooth_newton(rf, *arguments, **options)
    continue_annotation()
    with pytest.raises(InputError, match="their meshes"):
        semismooth_newton(functional(True, cells=3 + IS_LAST))


@pytest.mark.parallel(2)
def test_on_the_stock_tape_one_members_failure_shortens_the_step():
    def model(u):
        y, v = Function(u.function_space()), TestFunction(u.function_space())
        solve((y - (-ln(u) if IS_LAST else u)) * v * dx == 0, y)
        return assemble(y * dx)

    rf = functional(True, model, value=10.0, element=("DG", 0))
    result = semismooth_newton(rf, parameters={"fast_tape": False, "tolerance": 1e-5})
    assert entries(result.control) == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel(2)
def test_an_ensemble_goes_on_from_its_checkpoint(tmp_path):
    path = tmp_path / f"member {COMM_WORLD.rank}.h5"
    solver = solver_for(functional(True), (-1.9, 50), {"max_iterations": 1}, checkpoint=path)
    for calls in (1, 2):
        with pytest.raises(NotConvergedError):
            solver.solve()
        assert solver.result.iterations == calls
    assert path.exists() != IS_LAST


STRANDED = """
from firedrake import *
from firedrake.adjoint import *
from firedrake_bilinear import semismooth_newton

def log(result):
    if COMM_WORLD.rank == 0:
        open("no such folder/log.txt", "a")
    print(norm(result.control))  # the other rank waits in here for ever

u = Function(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
try:
    semismooth_newton(lambda u: assemble((u - 1) ** 2 * dx), start=u, callback=log)
except OSError:
    print("the script has the error", flush=True)
COMM_WORLD.barrier()
"""


def test_an_error_that_strands_the_other_rank_ends_the_job_with_its_cause():
    finished = run("mpiexec", "-n", "2", sys.executable, "-c", STRANDED, timeout=300)
    assert finished.returncode and "no such folder" in finished.stderr
    assert "the script has the error" in finished.stdout
