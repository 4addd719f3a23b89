"""Time loops, in runs of the untaped model, and an ensemble of them."""

from __future__ import annotations

import statistics
from typing import Any

import firedrake as fd
from checkpoint_schedules import Revolve
from firedrake.adjoint import (
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    get_working_tape,
)

from firedrake_bilinear import FastReducedFunctional, semismooth_newton
from scripts.benchmark.cases import transient
from scripts.benchmark.cases.taping import on_a_new_tape
from scripts.benchmark.processes import in_a_process

from .measures import QUIET, Rows, peak_memory, timed

SOURCES = [(0.3, 0.1), (0.7, 0.1)]


def time_loops() -> Rows:
    jobs = [
        (hessian_action, "reaction", 32, 200, 0),
        (hessian_action, "wave", 32, 200, 0),
        (solve, "wave", 16, 100, 0),
        *((solve, "reaction", 32, *loop) for loop in ((40, 0), (40, 5), (400, 0), (400, 20))),
    ]
    rows = []
    for work, name, cells, steps, snapshots in jobs:
        schedule = f", {snapshots} snapshots" if snapshots else ""
        what = "the solve" if work is solve else "one Hessian action"
        print(f"  {(label := f'{name}, n = {cells}, {steps} steps{schedule}: {what}')}", flush=True)
        rows.append([label, in_a_process(work, name, cells, steps, snapshots)])
    return rows


def ensemble(cells: int = 32, steps: int = 200, repeats: int = 3) -> Rows:
    """Two copies of the whole job at once show what the machine's second core is worth."""
    jobs = (1, True), (2, True), (2, False)
    times = [
        [in_a_process(invert_waves, cells, steps, is_shared, ranks=n) for n, is_shared in jobs]
        for _ in range(repeats)
    ]
    alone, shared, copies = map(statistics.median, zip(*times, strict=True))
    return [
        [
            "Two wave sources as an ensemble on two ranks",
            f"{alone / shared:.2f} × as fast as on one",
        ],
        ["Two independent jobs at once", f"{2 * alone / copies:.2f} × as fast as in turn"],
    ]


def hessian_action(*problem: Any) -> str:
    rf, loop, unit = _prepared(*problem)
    fast = FastReducedFunctional(rf)
    return f"{min(timed(fast.hessian, loop.start)[0] for _ in range(4)) / unit:.3f} runs"


def solve(*problem: Any) -> str:
    rf, loop, unit = _prepared(*problem)
    before = peak_memory()
    seconds, _ = timed(semismooth_newton, rf, *loop.bounds, QUIET)
    return f"{seconds / unit:.1f} runs, {peak_memory() - before:.0f} MiB"


def invert_waves(cells: int, steps: int, is_shared: bool) -> float:
    """The seconds for both sources, which the ranks share out or each take on alone."""
    team = fd.COMM_WORLD if is_shared else fd.COMM_SELF
    members = fd.Ensemble(team, 1)
    for size, count in ((4, 20), (cells, steps)):  # the first loads the kernels
        mesh = fd.UnitSquareMesh(size, size, comm=members.comm)
        loops = [transient.shot(mesh, count, source) for source in SOURCES[team.rank :: team.size]]
        rf = EnsembleReducedFunctional(*on_a_new_tape(_total, loops), members)
        fd.COMM_WORLD.barrier()
        seconds, _ = timed(semismooth_newton, rf, *loops[0].bounds, QUIET)
    return max(fd.COMM_WORLD.allgather(seconds))


def _total(loops: list[transient.Loop], schedule: Any = None) -> tuple[Any, Any]:
    """The sum of the models' functionals, and the first one's control."""
    if schedule:
        get_working_tape().enable_checkpointing(schedule)
    control = Control(loops[0].start)
    return sum(loop.model(loops[0].start) for loop in loops), control


def _prepared(name: str, cells: int, steps: int, snapshots: int) -> tuple[Any, Any, float]:
    """The functional, the loop, and the seconds of one untaped run."""
    small = getattr(transient, name)(4, 20)
    semismooth_newton(ReducedFunctional(*on_a_new_tape(_total, [small])), *small.bounds, QUIET)
    loop = getattr(transient, name)(cells, steps)
    unit = min(timed(loop.model, loop.start)[0] for _ in range(2))
    schedule = snapshots and Revolve(steps, snapshots)
    return ReducedFunctional(*on_a_new_tape(_total, [loop], schedule)), loop, unit
