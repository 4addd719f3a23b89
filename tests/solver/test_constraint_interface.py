"""What surrounds a constrained solve: pyadjoint's classes, refusals, results and restarts."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from firedrake.adjoint import *
from models import assert_close, dense_hessian, entries, lumped_mass, square
from pyadjoint.optimization.constraints import EqualityConstraint, InequalityConstraint

from firedrake_bilinear import (
    BilinearControlProblem,
    Constraint,
    InputError,
    SemismoothNewtonSolver,
    coarse_to_fine,
    semismooth_newton,
)
from firedrake_bilinear.plots import plot_constraint, plot_state
from scripts.benchmark.cases import limited

FIXTURE = Path(__file__).parents[1] / "data" / "checkpoint_v2.h5"


def problem_of(case):
    constraints = [Constraint(*limit) for limit in case.limits]
    return MinimizationProblem(case.rf, bounds=[case[1:3]], constraints=constraints)


def nearest():
    V, x0, _ = square()
    u, target = Function(V), Function(V).interpolate(x0)
    return ReducedFunctional(assemble((u - target) ** 2 / 2 * dx), Control(u)), u, entries(target)


class Ball(InequalityConstraint):
    """∫u² ≤ 1/12, as SciPy's interface wants it: arrays, and no second derivative."""

    def __init__(self, V):
        self.u = Function(V)

    def function(self, m):
        self.u.dat.data[:] = m if isinstance(m, np.ndarray) else entries(m)
        return [1 / 12 - assemble(self.u**2 * dx)]

    def jacobian(self, m):
        self.function(m)
        return [-2 * entries(assemble(self.u * TestFunction(self.u.function_space()) * dx))]


class Sphere(EqualityConstraint):
    __init__, function, jacobian = Ball.__init__, Ball.function, Ball.jacobian


@pytest.mark.parametrize("kind", [UFLInequalityConstraint, UFLEqualityConstraint, Ball, Sphere])
def test_pyadjoints_constraints_work_unchanged(kind):
    rf, u, target = nearest()
    pause_annotation()
    is_own = kind in (Ball, Sphere)
    constraint = kind(u.function_space()) if is_own else kind((1 / 12 - u**2) * dx, rf.controls[0])
    solver = SemismoothNewtonSolver(MinimizationProblem(rf, constraints=constraint))
    assert entries(solver.solve()) == pytest.approx(target / 2, abs=1e-8)
    assert solver.result.constraint_multipliers == pytest.approx([-0.5])
    assert solver.result.iterations <= 8


def test_a_pyadjoint_constraint_is_never_asked_beyond_the_bounds():
    u = Function(square(2, "DG", 0)[0]).assign(1.0)
    rf = ReducedFunctional(assemble((u - 0.9) ** 2 * dx), Control(u))
    pause_annotation()
    constraint = UFLInequalityConstraint(((1 - u) ** 2.5 - 0.01) * dx, rf.controls[0])
    result = semismooth_newton(rf, 0, 1, constraints=constraint)
    assert entries(result.control) == pytest.approx(1 - 0.01**0.4)


def test_bad_constraints_are_refused_before_any_solve():
    rf, u, _ = nearest()
    mean, V = assemble(u * dx), u.function_space()
    with stop_annotating():
        untaped = assemble(u * dx)
    for message, arguments in [
        ("not on the tape", (untaped, 0)),
        ("assemble", (u * dx, 0)),
        ("interpolate", (2 * u, 0)),
        ("needs a lower limit", (mean,)),
        ("not on the functional's tape", (Function(V), 0)),
        ("constraint 0", (mean, 1, 0)),
        ("NaN", (mean, np.nan)),
        ("NaN", (u, Function(V).assign(np.nan))),
    ]:
        with pytest.raises(InputError, match=message):
            SemismoothNewtonSolver(MinimizationProblem(rf, constraints=Constraint(*arguments)))
    with pytest.raises(InputError, match="paper"):
        semismooth_newton(rf, parameters={"algorithm": "paper"}, constraints=Constraint(mean, 0))


def test_the_certificate_looks_only_along_the_constraint():
    """J falls along constants, which the constraint forbids, and has curvature 1 otherwise."""
    V, x0, _ = square()
    u = Function(V)
    mean = assemble(u * dx)
    J = assemble((u - x0) ** 2 / 2 * limited.LUMPED) - 2 * mean**2
    problem = MinimizationProblem(
        ReducedFunctional(J, Control(u)), constraints=Constraint(mean, 0, 0)
    )
    solver = SemismoothNewtonSolver(problem)
    solver.solve()
    certificate = solver.certify()
    assert certificate.is_strict_local_minimum
    assert certificate.smallest_curvature == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("has_budget, has_ceiling", [(True, False), (False, True), (True, True)])
def test_the_curvature_along_constraints_against_a_dense_eigensolve(has_budget, has_ceiling):
    rf, _, _, ((y, _, level),) = limited.ceiling(UnitSquareMesh(6, 6))
    u = rf.controls[0].control
    limits = [Constraint(y, upper=level)] * has_ceiling
    limits += [Constraint(assemble(u * dx), 2.0, 2.0)] * has_budget
    result = semismooth_newton(rf, parameters={"certify": True}, constraints=limits)

    pause_annotation()
    V, mass = u.function_space(), lumped_mass(u)
    rows = [mass] * has_budget
    for node in np.flatnonzero(entries(result.constraint_active[0])) if has_ceiling else ():
        unit = Cofunction(V.dual(), val=np.eye(V.dim())[node])
        rows.append(entries(ReducedFunctional(y, rf.controls[0]).derivative(unit)))
    basis = scipy.linalg.null_space(np.array(rows) / np.sqrt(mass))
    H = dense_hessian(rf, result.control) / np.sqrt(np.outer(mass, mass))
    smallest = np.linalg.eigvalsh(basis.T @ H @ basis)[0]
    assert result.certificate.is_strict_local_minimum
    assert result.certificate.smallest_curvature == pytest.approx(smallest, rel=1e-3)


def test_feasibility_is_printed_and_plotted(capsys):
    solver = SemismoothNewtonSolver(problem_of(limited.ceiling(UnitSquareMesh(8, 8))))
    solver.solve()
    result = solver.result
    assert "violation" in capsys.readouterr().out and "violation" in repr(result)
    state, multiplier = entries(result.state), entries(result.constraint_multipliers[0])
    assert multiplier.min() == 0 and state[multiplier > 0] == pytest.approx(0.3)
    assert len(plot_state(result).collections) == len(plot_constraint(result).collections) > 1


def test_coarse_to_fine_carries_the_multipliers_up():
    meshes = MeshHierarchy(UnitSquareMesh(8, 8), 1)
    result = coarse_to_fine(meshes, lambda mesh: problem_of(limited.energy(mesh)))
    assert result.objective == pytest.approx(3.72589849309, rel=1e-7)
    assert result.history[0].residual < 0.2  # the constraints' pull alone is above 1


def test_a_bilinear_problem_takes_limits_on_its_state():
    """With −Δy + y + u y = 1 and nothing that varies in space, y = 1 / (1 + u)."""
    problem = BilinearControlProblem(
        UnitSquareMesh(4, 4), lambda x, y: y - 1, lambda x, y: (y - 1) ** 2, 0.1, state_upper=0.5
    )
    assert entries(problem.solve().control) == pytest.approx(1, abs=1e-7)


def two_kinds():
    case = limited.floor(UnitSquareMesh(4, 4))
    case.limits.append((assemble(case.rf.controls[0].control * dx), None, 8.0))
    return problem_of(case)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_checkpoint_resumes_with_the_multipliers(is_stored, tmp_path):
    path = tmp_path / "run.h5"
    whole = SemismoothNewtonSolver(two_kinds())
    whole.solve()
    if is_stored:
        shutil.copy(FIXTURE, path)
    else:
        SemismoothNewtonSolver(
            two_kinds(), checkpoint=path, callback=lambda r: r.iterations == 4
        ).solve()
    seen = []
    resumed = SemismoothNewtonSolver(two_kinds(), checkpoint=path, callback=seen.append)
    resumed.solve()
    multiplier = seen[0].constraint_multipliers[0]
    assert seen[0].iterations == 4 and entries(multiplier) @ lumped_mass(multiplier) < 0
    assert resumed.result.objective == pytest.approx(whole.result.objective, rel=1e-10)
    assert resumed.result.work.evaluations < whole.result.work.evaluations
    assert_close(resumed.result.control, whole.result.control, 1e-6)


def test_limits_at_points_are_saved_and_resumed(tmp_path):
    rf, u, _ = nearest()
    points = VertexOnlyMesh(u.function_space().mesh(), [(0.9, 0.4), (0.1, 0.3), (0.7, 0.8)])
    limit = Constraint(assemble(interpolate(u, FunctionSpace(points, "DG", 0))), upper=0.5)
    first, second = (
        semismooth_newton(rf, constraints=limit, checkpoint=tmp_path / "run.h5") for _ in range(2)
    )
    assert second.work.evaluations == 1 and entries(first.constraint_active[0]).sum() == 2
    assert_close(second.constraint_multipliers[0], first.constraint_multipliers[0])
