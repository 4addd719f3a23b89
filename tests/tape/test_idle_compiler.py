"""Other processes compile the later sweeps' kernels, and leave nothing behind."""

import os
import random
from pathlib import Path

import pytest
from firedrake import *
from judge import assert_is_the_model, record
from models import smooth

from firedrake_bilinear import FastReducedFunctional
from firedrake_bilinear.tape import on_first_compilation
from firedrake_bilinear.tape.forms import idle_compiler


@pytest.fixture
def model(monkeypatch):
    """One that no cache has seen."""
    monkeypatch.setattr(idle_compiler, "_other_cores", lambda: 2)
    unseen = random.SystemRandom().uniform(1, 2)

    def run(u):
        y, v = Function(u.function_space()), TestFunction(u.function_space())
        solve((y + y**3 - unseen * u**2) * v * dx == 0, y, solver_parameters={"snes_rtol": 1e-13})
        return assemble(((y - 1) ** 2 + u**2) * dx)

    return run


def children():
    return set(Path(f"/proc/self/task/{os.getpid()}/children").read_text().split())


def test_a_hessian_action_finds_its_kernels_compiled(model):
    rf, before = record(model, FunctionSpace(UnitIntervalMesh(4), "P", 1)), children()
    fast = FastReducedFunctional(rf)
    assert len(started := children() - before) == 2
    for process in started:
        os.waitid(os.P_PID, int(process), os.WEXITED | os.WNOWAIT)
    fast(smooth(rf, 0.7, 3))
    with on_first_compilation(lambda: pytest.fail("a kernel was left to the sweep")):
        fast.hessian(smooth(rf, 0.1, 5))
    fast.release()
    assert children() == before
    again = FastReducedFunctional(rf)  # with its kernels cached, it starts none
    assert again and children() == before
    assert_is_the_model(rf, model)
