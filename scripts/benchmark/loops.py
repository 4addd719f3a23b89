"""One measurement of a time loop, of an ensemble or of a first run. It prints one row."""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
from checkpoint_schedules import Revolve
from firedrake.adjoint import (
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from firedrake.petsc import PETSc

from firedrake_bilinear import FastReducedFunctional, semismooth_newton
from scripts.benchmark.cases import transient
from scripts.benchmark.cases.bilinear import record

QUIET = {"quiet": True}


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    outcome = work()
    return time.perf_counter() - started, outcome


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _taped(loops: list[transient.Loop], schedule: Any = None) -> tuple[Any, Any]:
    """The sum of the models' functionals, and the first one's control."""
    set_working_tape(tape := Tape())
    continue_annotation()
    if schedule:
        tape.enable_checkpointing(schedule)
    control = Control(loops[0].start)
    J = sum(loop.model(loops[0].start) for loop in loops)
    pause_annotation()
    return J, control


def _prepared(name: str, cells: int, steps: int, snapshots: int) -> tuple[Any, Any, float]:
    """The functional, the loop, and the seconds of one untaped run."""
    small = getattr(transient, name)(4, 20)
    semismooth_newton(ReducedFunctional(*_taped([small])), *small.bounds, QUIET)
    loop = getattr(transient, name)(cells, steps)
    unit = min(_timed(lambda: loop.model(loop.start))[0] for _ in range(2))
    return ReducedFunctional(*_taped([loop], snapshots and Revolve(steps, snapshots))), loop, unit


def action(*problem: Any) -> str:
    rf, loop, unit = _prepared(*problem)
    fast = FastReducedFunctional(rf)
    seconds = min(_timed(lambda: fast.hessian(loop.start))[0] for _ in range(4))
    return f"{seconds / unit:.3f} runs"


def solve(*problem: Any) -> str:
    rf, loop, unit = _prepared(*problem)
    before = _peak()
    seconds, result = _timed(lambda: semismooth_newton(rf, *loop.bounds, QUIET))
    return f"{seconds / unit:.1f} runs, {_peak() - before:.0f} MiB, J = {result.objective:.10g}"


def ensemble(cells: int, steps: int) -> str:
    """Two sources, shared out among the ranks."""
    members = fd.Ensemble(fd.COMM_WORLD, 1)
    own = [(0.3, 0.1), (0.7, 0.1)][fd.COMM_WORLD.rank :: fd.COMM_WORLD.size]
    for size in ((4, 20), (cells, steps)):  # the first loads the kernels
        mesh = fd.UnitSquareMesh(size[0], size[0], comm=members.comm)
        loops = [transient.shot(mesh, size[1], source) for source in own]
        rf = EnsembleReducedFunctional(*_taped(loops), members)
        fd.COMM_WORLD.barrier()
        started = time.perf_counter()
        semismooth_newton(rf, *loops[0].bounds, QUIET)
    return str(time.perf_counter() - started)


def first_run(cells: int) -> str:
    """The caller empties the kernel caches."""
    taping, problem = _timed(lambda: record("paper", cells))
    solving, _ = _timed(lambda: semismooth_newton(problem.rf, -1, 1, QUIET))
    return f"{solving / taping:.2f} × the time of taping"


def audit(cells: int) -> str:
    PETSc.Log.begin()
    for size in (4, cells):
        rf, event = record("paper", size).rf, PETSc.Log.Event("BilinearAudit")
        before, started = event.getPerfInfo()["time"], time.perf_counter()
        semismooth_newton(rf, -1, 1, QUIET)
    share = (event.getPerfInfo()["time"] - before) / (time.perf_counter() - started)
    return f"{share:.1%} of the solve"


if __name__ == "__main__":
    job, *arguments = json.loads(sys.argv[1])
    jobs: dict[str, Any] = {f.__name__: f for f in (action, solve, ensemble, first_run, audit)}
    PETSc.Sys.Print(jobs[job](*arguments))
