"""The benchmark is fair to its peers, and resumes. Nothing here is timed, or needs an extra."""

import json
import math

import numpy as np
import pytest

from scripts.benchmark import race, report
from scripts.benchmark.cases.taping import on_a_new_tape
from scripts.benchmark.problems import PROBLEMS
from scripts.benchmark.processes import remembered
from scripts.benchmark.programme import Programme
from scripts.benchmark.referee import Finished, Referee


def programme_of(name, is_fast, referee=None):
    problem = PROBLEMS[name]
    return Programme(problem, on_a_new_tape(problem.tape, 4), is_fast, referee or Referee())


@pytest.mark.parametrize("is_fast", [False, True])
@pytest.mark.parametrize("name", ["inversion", "budget"])
def test_the_peers_get_exact_derivatives_and_pay_for_no_point_twice(name, is_fast):
    programme = programme_of(name, is_fast, referee := Referee())
    x, v = 0.1 * np.random.default_rng(0).random((2, len(programme.start)))

    def slope(function):
        return (function(x + 1e-4 * v) - function(x - 1e-4 * v)) / 2e-4

    programme.objective(programme.start), programme.gradient(programme.start)
    assert referee.sweeps == 0
    gradient, action = programme.gradient(x), programme.hessian(x, v)
    assert programme.objective(x) and referee.sweeps == 2
    assert gradient @ v == pytest.approx(slope(programme.objective), rel=1e-5)
    assert action == pytest.approx(slope(programme.gradient), abs=1e-5 * abs(action).max())
    assert programme.jacobian(x) @ v == pytest.approx(slope(programme.constraints))


def test_the_scaling_turns_the_regulariser_into_the_identity():
    """The paper's example is nearly all regulariser."""
    programme = programme_of("l2-cost", is_fast=True)
    v = np.random.default_rng(0).normal(size=len(programme.start))
    assert np.linalg.norm(programme.hessian(programme.start, v) - v) < 0.1 * np.linalg.norm(v)


def test_the_contact_problem_by_hand_is_the_taped_one():
    problem = PROBLEMS["contact"]
    rf, _, _, [(state, _, lid)] = on_a_new_tape(problem.tape, 4)
    u = rf.controls[0].control.copy(deepcopy=True)
    u.dat.data[:] = np.random.default_rng(0).random(u.dat.data.size)
    value, y = rf(u), state.block_variable.saved_output.dat.data_ro
    qp, z = problem.by_hand(u.function_space()), np.append(y[y != 0], u.dat.data_ro)
    assert z @ (qp.hessian @ z / 2 + qp.slope) + qp.constant == pytest.approx(value, rel=1e-12)
    assert abs(qp.equations @ z).max() < 1e-14 and set(qp.upper) == {lid, math.inf}


def test_a_low_value_does_not_count_while_it_is_infeasible():
    referee = Referee(optimum=2.0)
    for point in ((1.0, 0.1), (2.001, 0.0), (1.9, 1e-5)):
        referee.before_a_sweep()
        referee.note(*point)
    referee.before_a_sweep()
    with pytest.raises(Finished):
        referee.note(2.000001, 1e-7)
    assert [mark.sweeps for mark in referee.arrivals(2.0)] == [2, 4]


def test_a_race_is_reported_and_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(race, "PATIENCE", math.inf)
    monkeypatch.setattr(race, "FIRST_PATIENCE", math.inf)
    job, path = ("l2-cost", 4, ["L-BFGS-B", "TAO bnls"], 1), tmp_path / "race.json"
    figures = json.loads(json.dumps(remembered(path, job, lambda: race.race(*job))))
    assert remembered(path, job, lambda: None) == figures
    assert remembered(path, "other settings", lambda: None) is None

    found = report.Race.of("l2-cost", figures)
    assert len(found.runs) == 5 and all(run.error <= 1e-6 for run in found.runs)
    assert "not reached" not in report.tables([found])
    report.plot([found], tmp_path / "race.png")
    assert (tmp_path / "race.png").stat().st_size > 5_000
