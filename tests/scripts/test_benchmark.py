"""The benchmark's referee. Nothing here is timed."""

import math

import numpy as np
import pytest
from firedrake.adjoint import taylor_to_dict
from scripts.benchmark.chase import peers, worker

from firedrake_bilinear import semismooth_newton
from scripts.benchmark import methods
from scripts.benchmark.cases import bilinear


@pytest.mark.parametrize("peer", ["SciPy L-BFGS-B", "SciPy L-BFGS-B, unscaled", "TAO bnls"])
def test_a_peer_is_stopped_at_the_residual_that_it_is_listed_with(peer, monkeypatch):
    monkeypatch.setattr(methods, "TOLERANCE", 1e-5)
    referee = methods.Referee(bilinear.square(8), cap=math.inf)
    methods.race(peer, referee)
    assert referee.residual <= 1e-5
    assert referee.verify() == pytest.approx(referee.residual, rel=1e-3)


def test_the_peers_scaled_variables_keep_the_derivatives_exact():
    rf = methods.Referee(bilinear.square(4), cap=math.inf).scaled().reduced_functional
    direction = rf.bound(1.0)
    direction.dat.data[:] *= np.random.default_rng(0).random(direction.dat.data.size)
    rates = taylor_to_dict(rf, rf.bound(0.3), direction)
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9


def test_the_referee_measures_the_solvers_own_residual():
    problem = bilinear.transient(4, steps=3)
    start = methods.Referee(problem, cap=math.inf).verify()
    result = semismooth_newton(problem.rf, -1, 1, {"tikhonov": problem.tikhonov})
    assert start == pytest.approx(result.history[0].residual, rel=1e-7)
    assert methods.Referee(problem, cap=math.inf).verify() <= 1e-8


@pytest.mark.parametrize(
    "name, method", [("energy", peers.augmented_lagrangian), ("bounded-conductivity", peers.lbfgsb)]
)
def test_a_peer_in_a_chase_reaches_this_solvers_value(name, method):
    _, optimum = worker.ours(name, 8)
    _, gap = worker.peer(name, 8, method, optimum, math.inf)
    assert gap <= 1
