"""The budgets end any solve in good order. They are counted, or already spent: no test is timed."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import entries, example, example_cost

from firedrake_bilinear import (
    Constraint,
    InputError,
    SemismoothNewtonSolver,
    coarse_to_fine,
    semismooth_newton,
)
from scripts.benchmark.cases import limited


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("actions", [0, 1, 5, 14, 30])
def test_the_actions_stay_within_their_budget(actions):
    rf = example(nu=1e-4)
    result = semismooth_newton(rf, -1.9, 100, {"max_hessian_actions": actions})
    assert not result.converged and "max_hessian_actions" in result.reason
    assert result.work.hessian_actions == actions
    assert result.objective == min(record.objective for record in result.history)
    assert entries(rf.controls[0].tape_value()) == pytest.approx(entries(result.control))
    with stop_annotating():
        assert example_cost(result.control, 1e-4) == pytest.approx(result.objective, rel=1e-10)
    assert (result.iterations > 0) == (actions == 30) == ("before a step" not in result.reason)


@pytest.mark.parametrize("parameters", [{}, {"algorithm": "paper"}, {"fast_tape": False}])
def test_no_seconds_give_the_start(parameters):
    result = semismooth_newton(example(start=0.5), -1, 1, {"max_seconds": 0, **parameters})
    assert not result.converged and "max_seconds" in result.reason
    assert entries(result.control) == pytest.approx(0.5) and np.isfinite(result.residual)


def test_each_solve_has_its_own_budget():
    problem = MinimizationProblem(example(nu=1e-4), bounds=[(-1.9, 100.0)])
    solver = SemismoothNewtonSolver(problem, {"max_hessian_actions": 40})
    for _ in range(6):
        solver.solve()
    whole = semismooth_newton(example(nu=1e-4), -1.9, 100, {"max_seconds": 1e6})
    assert solver.result.converged and whole.converged
    assert solver.result.objective == pytest.approx(whole.objective, rel=1e-10)


@pytest.mark.parametrize("actions", [2, 8, 15])
def test_under_constraints_the_tape_stands_at_the_result(actions):
    rf, lower, upper, limits = limited.energy(UnitSquareMesh(6, 6), 2.9)
    constraints, parameters = [Constraint(*c) for c in limits], {"max_hessian_actions": actions}
    result = semismooth_newton(rf, lower, upper, parameters, constraints=constraints)
    assert not result.converged and result.work.hessian_actions == actions
    assert float(limits[0][0].block_variable.saved_output) == pytest.approx(
        result.constraint_values[0]
    )
    assert result.history[-1].objective == result.objective


def test_the_levels_share_one_budget():
    meshes = MeshHierarchy(UnitSquareMesh(4, 4), 2)
    result = coarse_to_fine(
        meshes, lambda mesh: example(mesh=mesh), {"max_hessian_actions": 9}, lower=-1, upper=1
    )
    assert not result.converged and "on a coarser mesh" in result.reason
    assert result.control.function_space().mesh() is meshes[1]


@pytest.mark.parametrize("parameters", [{"max_seconds": -1}, {"max_hessian_actions": 2.5}])
def test_a_senseless_budget_is_refused(parameters):
    with pytest.raises(InputError, match=next(iter(parameters))):
        semismooth_newton(example(), parameters=parameters)
