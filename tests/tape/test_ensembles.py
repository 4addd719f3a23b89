"""Two members give what one tape with both their models gives."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_a_minimum, steps
from models import as_list, assert_close, entries, smooth

from firedrake_bilinear import (
    FastReducedFunctional,
    InputError,
    VerificationError,
    check_tape,
    semismooth_newton,
)

pytestmark = pytest.mark.parallel(2)


def member(u, number):
    """The members differ in their source and in their penalty."""
    V = u.function_space()
    x, y, old, v = SpatialCoordinate(V.mesh()), Function(V), Function(V), TestFunction(V)
    F = (y - old + exp(u) * y + y**3 - 1 - x[number]) * v + 0.1 * inner(grad(y), grad(v))
    for _ in steps(3):
        solve(F * dx == 0, y, solver_parameters={"snes_rtol": 1e-13})
        old.assign(y)
    return assemble(((y - 0.7) ** 2 + 1e-3 * (1 + number) * inner(grad(u), grad(u))) * dx)


def combine(first, second):
    return first * second + first + second**2


def both_ways(is_shared, is_gathered=False, is_scheduled=False):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // 2)
    number = ensemble.ensemble_comm.rank
    V = FunctionSpace(UnitSquareMesh(5, 5, comm=ensemble.comm), "P", 1)
    with set_working_tape(Tape()):
        us = [Function(V) for _ in range(1 if is_shared else 2)]
        parts = member(us[0], 0), member(us[-1], 1)
        J = combine(*parts) if is_gathered else sum(parts)
        single = ReducedFunctional(J, [Control(u) for u in us])
    with set_working_tape(Tape()):
        parts = AdjFloat(1.0), AdjFloat(1.0)
        gather = ReducedFunctional(combine(*parts), [Control(part) for part in parts])
    if is_scheduled:
        get_working_tape().enable_checkpointing(Revolve(3, 1))
    u = Function(V)
    control = Control(u)
    spread = EnsembleReducedFunctional(
        member(u, number), control, ensemble, is_shared, gather if is_gathered else None
    )
    pause_annotation()
    return spread, single, 0 if is_shared else number


@pytest.mark.parametrize(
    "kind", [(True, False), (True, True, True), (False, False, True), (False, True)], ids=str
)
def test_an_ensemble_equals_one_tape(kind):
    spread, single, own = both_ways(*kind)
    V = spread.controls[0].control.function_space()
    x = SpatialCoordinate(V.mesh())
    point, direction = (
        [Function(V).interpolate(sin(k + i + 3 * x[0] * x[1])) for i in range(len(single.controls))]
        for k in (0, 1)
    )
    fast, expected = FastReducedFunctional(spread), FastReducedFunctional(single)
    assert fast(point[own]) == pytest.approx(expected(point), rel=1e-10)
    assert_close(fast.derivative(), as_list(expected.derivative())[own])
    assert_close(fast.hessian(direction[own]), as_list(expected.hessian(direction))[own])
    assert check_tape(spread)

    number = COMM_WORLD.rank * 2 // COMM_WORLD.size
    result = semismooth_newton(spread, -0.3, 0.3, model=lambda u: member(u, number))
    reference = semismooth_newton(single, -0.3, 0.3)
    assert result.verified and result.iterations >= 2
    assert result.tape.startswith("fast tape") and "differences" not in result.tape
    assert result.metric == reference.metric and "regulariser" in result.metric
    assert result.objective == pytest.approx(reference.objective, rel=1e-10)
    assert entries(result.control) == pytest.approx(entries(reference.control[own]), abs=1e-6)


@pytest.mark.parametrize("is_gathered", [False, True])
def test_an_ensemble_finds_the_minimum_of_the_model_run_again(is_gathered):
    def whole(u):
        parts = member(u, 0), member(u, 1)
        return combine(*parts) if is_gathered else sum(parts)

    spread = both_ways(True, is_gathered, is_scheduled=is_gathered)[0]
    result = semismooth_newton(spread, -3, 3, start=smooth(spread, -2, 3), model=whole)
    assert result.verified and result.iterations >= 4
    assert_is_a_minimum(result, whole, -3, 3)
    with pytest.raises(VerificationError, match="J is"):
        semismooth_newton(spread, -3, 3, model=lambda u: member(u, 0))


@pytest.mark.parametrize("is_shared", [True, False])
def test_the_stock_tape_takes_both_kinds(is_shared):
    spread, single, _ = both_ways(is_shared)
    result = semismooth_newton(spread, -0.05, 0.05, {"fast_tape": False, "tolerance": 1e-5})
    assert "differences" in result.tape
    assert result.objective == pytest.approx(semismooth_newton(single, -0.05, 0.05).objective)


def test_what_one_member_meets_reaches_all():
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // 2)
    is_second = ensemble.ensemble_comm.rank == 1
    V = FunctionSpace(UnitSquareMesh(3, 3, comm=ensemble.comm), "DG", 0)
    # The second member's ln(u) is not finite at the first trial.
    u = Function(V).assign(10.0)
    J = assemble((-ln(u) if is_second else u) * dx)
    result = semismooth_newton(EnsembleReducedFunctional(J, Control(u), ensemble))
    assert entries(result.control) == pytest.approx(1, abs=1e-8)

    with set_working_tape(Tape()):
        u = Function(V).assign(1.0)
        y = Function(V).interpolate(u**2)
        y.dat.data[:] += np.float64(is_second)
        rf = EnsembleReducedFunctional(assemble(y**2 * dx), Control(u), ensemble)
    with pytest.raises(InputError, match="does not reproduce"):
        semismooth_newton(rf)
