"""The judge of a tape: the user's model, run again with no tape and no adjoint."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import entries, smooth

from firedrake_bilinear import FastReducedFunctional


def record(model, space, start=0.5, schedule=None):
    """Tape ``model`` on a tape of its own, and leave annotation off."""
    pause_annotation()
    tape, u = Tape(), Function(space).assign(start)
    set_working_tape(tape)
    continue_annotation()
    if schedule:
        tape.enable_checkpointing(schedule)
    try:
        control = Control(u)
        return ReducedFunctional(model(u), control)
    finally:
        pause_annotation()


def steps(count):
    return get_working_tape().timestepper(iter(range(count))) if annotate_tape() else range(count)


def pairing(dual, primal):
    with dual.dat.vec_ro as first, primal.dat.vec_ro as second:
        return first.dot(second)


def differences(model, u, v, h=0.02):
    """The value, slope and curvature of ``model`` along ``v``, from five runs."""
    J = [float(model(Function(u.function_space()).assign(u + k * h * v))) for k in range(-2, 3)]
    return (
        J[2],
        np.dot([1, -8, 0, 8, -1], J) / (12 * h),
        np.dot([-1, 16, -30, 16, -1], J) / (12 * h**2),
    )


def assert_is_the_model(rf, model, accuracy=1e-7):
    fast, u, v = FastReducedFunctional(rf), smooth(rf, 0.7, 3), smooth(rf, 0.1, 5)
    found = fast(u), pairing(fast.derivative(), v), pairing(fast.hessian(v), v)
    value, slope, curvature = differences(model, u, v)
    assert found[0] == pytest.approx(value, rel=accuracy)
    assert found[1] == pytest.approx(slope, rel=10 * accuracy, abs=10 * accuracy * value)
    assert found[2] == pytest.approx(curvature, rel=1e3 * accuracy, abs=1e3 * accuracy * value)


def assert_is_a_minimum(result, model, lower, upper):
    def J(values):
        u = Function(result.control.function_space())
        u.dat.data[:] = np.clip(values, lower, upper).reshape(u.dat.data.shape)
        return float(model(u))

    u = entries(result.control)
    assert result.objective == pytest.approx(there := J(u), rel=1e-7)
    for v in np.ones(u.size), np.cos(37.0 * np.arange(u.size)):
        assert min(J(u + h * v) for h in (-1e-4, 1e-4)) >= there * (1 - 1e-10)
