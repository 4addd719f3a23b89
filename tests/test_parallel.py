"""Two ranks give the serial answer, and never wait for each other in vain."""

import models
import numpy as np
import programs
import pytest
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_the_model
from models import as_list, entries, number, solver_for, square

from firedrake_bilinear import (
    CheckpointError,
    FastReducedFunctional,
    InputError,
    check_tape,
    coarse_to_fine,
    semismooth_newton,
)
from firedrake_bilinear.problems.example import paper_example

pytestmark = pytest.mark.parallel(2)


def moments(control):
    """Numbers that pin a control down, however its nodes are numbered."""
    values = []
    for function in as_list(control):
        for part in function.subfunctions:
            x = SpatialCoordinate(part.function_space().mesh())
            values.append(assemble(inner(part, part) * (1 + x[0] + 2 * x[1]) * dx, annotate=False))
    return values


def test_two_ranks_give_the_serial_answer(monkeypatch):
    cases = [
        (lambda: models.example(12), (-1, 1), {}),
        (lambda: models.example(12, 1e-4), (-1.9, 100), {"l1_weight": 1e-3}),
        (models.convection, (0, 2), {}),
        (models.boundary_values, (0.1, 0.8), {}),
        (models.heat, (-1, 1), {}),
        (models.parameters, (0.1, 1.5), {}),
        (models.mixed_control, (-1, 1), {}),
        (models.stokes, (-1, 1), {}),
    ]
    for model, bounds, parameters in cases:
        outcomes = []
        for comm in (COMM_SELF, COMM_WORLD):  # the first is also a test of sub-communicators
            monkeypatch.setattr(models, "comm", comm)
            with set_working_tape(Tape()):
                solver = solver_for(model(), bounds, parameters)
            control = solver.solve()
            outcomes.append((solver.result, moments(control), solver.certify().smallest_curvature))
        (serial, serial_moments, serial_curvature), (result, found, curvature) = outcomes
        assert result.iterations == serial.iterations
        assert result.objective == pytest.approx(serial.objective, rel=1e-10)
        assert found == pytest.approx(serial_moments, rel=1e-10)
        assert curvature == pytest.approx(serial_curvature, rel=1e-3)


def test_a_real_control_assigned_to_a_field():
    V, x0, _ = square()
    k = number(V.mesh(), 1.0)
    f = Function(V).assign(k)
    rf = ReducedFunctional(assemble(f**2 * (1 + x0) * dx), Control(k))
    assert entries(FastReducedFunctional(rf).derivative()) == pytest.approx([3])
    assert check_tape(rf)
    assert float(semismooth_newton(rf, 0.5, 2).control) == 0.5
    with pytest.raises(InputError, match="interpolate"):
        semismooth_newton(rf, 0.5, 2, {"fast_tape": False})


def test_what_happens_on_one_rank_reaches_both(tmp_path, capsys):
    rf = models.example()
    V, is_last = rf.controls[0].control.function_space(), COMM_WORLD.rank == 1
    upper = Function(V)
    upper.dat.data[:] = -1 if is_last else 1
    result = semismooth_newton(rf, -1, upper)
    assert result.converged and entries(result.inactive).any() != is_last
    assert bool(capsys.readouterr().out) != is_last

    assert semismooth_newton(rf, -1, 1, callback=lambda _: is_last).iterations == 0
    upper.dat.data[:1] = np.nan if is_last else 1
    with pytest.raises(InputError, match="NaN"):
        semismooth_newton(rf, -1, upper)
    with pytest.raises(CheckpointError, match="cannot be written"):
        semismooth_newton(rf, checkpoint=tmp_path / "missing" / "run.h5")

    # ln(u) is not finite at the first trial, on one rank only.
    u = Function(FunctionSpace(V.mesh(), "DG", 0))
    u.dat.data[:] = 10 if is_last else 1
    result = semismooth_newton(ReducedFunctional(assemble((u - ln(u)) * dx), Control(u)))
    assert entries(result.control) == pytest.approx(1, abs=1e-8)

    fine = coarse_to_fine(MeshHierarchy(UnitSquareMesh(4, 4), 1), paper_example)
    assert fine.objective == pytest.approx(semismooth_newton(rf, -1, 1).objective, abs=1e-11)


def test_lossy_tapes_are_right_or_refused_on_both_ranks():
    for model in programs.RIGHT.values():
        assert_is_the_model(model.tape(), model)
    for model in programs.REFUSED.values():
        with pytest.raises(InputError, match=model.refusal):
            FastReducedFunctional(model.tape())
