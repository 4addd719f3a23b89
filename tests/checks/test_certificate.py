"""The certificate, and the check of a tape."""

import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import dense_hessian, entries, lumped_mass, solver_for, square

from firedrake_bilinear import NotConvergedError, OptimisationError, check_tape


def certified(rf, bounds=(-1, 1), parameters=None):
    solver = solver_for(rf, bounds, parameters)
    solver.solve()
    return solver.result, solver.certify()


@pytest.mark.parametrize("nu, bounds, lumped", [(0.05, (-1, 1), True), (1e-3, (-1.9, 100), False)])
def test_the_curvature_against_a_dense_eigensolve(nu, bounds, lumped, capsys):
    rf = models.example(8, nu, lumped=lumped)
    result, certificate = certified(rf, bounds)
    free, mass = entries(result.inactive) == 1, lumped_mass(result.control)
    H = dense_hessian(rf, result.control)
    expected = np.linalg.eigvalsh((H / np.sqrt(np.outer(mass, mass)))[free][:, free])[0]
    assert certificate.smallest_curvature == pytest.approx(expected, rel=1e-3)
    assert abs(certificate.smallest_curvature - expected) <= certificate.curvature_accuracy
    v = entries(certificate.direction)
    assert v @ H @ v == pytest.approx(expected, rel=1e-3) and not v[~free].any()
    assert certificate.is_strict_local_minimum and certificate.has_strict_complementarity
    assert certificate.convergence_order > 1.2
    assert "numerical evidence about the discrete problem" in capsys.readouterr().out


def test_a_saddle_with_one_way_down_is_rejected():
    V, _, _ = square(16, "DG", 0)
    u = Function(V)
    rf = ReducedFunctional(assemble(u**2 / 2 * dx) - assemble(u * dx) ** 2, Control(u))
    _, certificate = certified(rf, parameters={"algorithm": "paper"})  # the default would leave it
    assert certificate.is_stationary and not certificate.is_strict_local_minimum
    assert certificate.smallest_curvature == pytest.approx(-1)
    assert "Not a local minimum" in certificate.verdict


def test_the_degenerate_set_is_measured():
    V, x0, _ = square(4, "DG", 0)
    u = Function(V).assign(0.5)
    target = conditional(x0 < 0.25, 0, conditional(x0 < 0.5, -1, 0.5))
    _, certificate = certified(
        ReducedFunctional(assemble((u - target) ** 2 * dx), Control(u)), (0, 1)
    )
    assert certificate.degenerate_measure == pytest.approx(0.25)
    assert 0 < certificate.degenerate_threshold < 1e-6
    assert certificate.is_strict_local_minimum and "complementarity fails" in certificate.verdict


def test_a_flat_direction_is_undecided():
    V, _, _ = square(4, "DG", 0)
    u = Function(V)
    _, certificate = certified(ReducedFunctional((assemble(u * dx) - 0.5) ** 2, Control(u)))
    assert not certificate.is_strict_local_minimum and "Undecided" in certificate.verdict


def test_an_empty_inactive_set():
    _, certificate = certified(models.poisson(), (-3, -2))
    assert certificate.smallest_curvature == np.inf and certificate.is_strict_local_minimum


def test_an_unfinished_solve_is_not_certified():
    solver = solver_for(models.example(), parameters={"max_iterations": 1})
    with pytest.raises(OptimisationError, match="Call solve"):
        solver.certify()
    with pytest.raises(NotConvergedError):
        solver.solve()
    assert not solver.certify().is_strict_local_minimum


@pytest.mark.parametrize("model", [models.example, models.heat, models.parameters, models.poisson])
def test_sound_tapes_pass_the_check(model):
    rf = model()
    point = entries([control.tape_value() for control in rf.controls])
    assert check_tape(rf, lower=0)
    assert np.array_equal(entries([control.tape_value() for control in rf.controls]), point)


class WrongGradient(models.CubeBlock):
    def evaluate_adj_component(self, *arguments):
        result = super().evaluate_adj_component(*arguments)
        result.dat.data[:] *= 1.01
        return result


class WrongHessian(models.CubeBlock):
    def evaluate_tlm_component(self, inputs, tlm_inputs, *_):
        return Function(inputs[0].function_space(), val=np.cumsum(entries(tlm_inputs[0])))

    def evaluate_hessian_component(self, inputs, hessian_inputs, *_):
        return hessian_inputs[0]


@pytest.mark.parametrize(
    "block, failing", [(WrongGradient, {"gradient"}), (WrongHessian, {"Hessian", "symmetry"})]
)
def test_the_check_finds_wrong_derivatives(block, failing, capsys):
    u = Function(square(4, "DG", 0)[0]).assign(1.0)
    report = check_tape(ReducedFunctional(assemble(models.cube(u, block) ** 2 * dx), Control(u)))
    assert not report and {name for name, c in report.checks.items() if not c.passed} == failing
    assert all(report.checks[name].advice in str(report) for name in failing)
    assert "FAILED" in capsys.readouterr().out


def test_the_check_finds_work_that_was_not_taped():
    V, _, _ = square(4, "DG", 0)
    u = Function(V).assign(1.0)
    y = Function(V).interpolate(u**2)
    y.dat.data[:] += 1
    report = check_tape(ReducedFunctional(assemble(y**2 * dx), Control(u)))
    assert not report.checks["replay"].passed and report.checks["gradient"].passed
