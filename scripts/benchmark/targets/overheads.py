"""What compiling and the guards add to the paper's example."""

from __future__ import annotations

import tempfile

from firedrake.petsc import PETSc

from firedrake_bilinear import semismooth_newton
from scripts.benchmark.cases.bilinear import square
from scripts.benchmark.cases.taping import on_a_new_tape
from scripts.benchmark.processes import in_a_process

from .measures import QUIET, Rows, timed

CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def overheads() -> Rows:
    with tempfile.TemporaryDirectory() as empty:
        cold = in_a_process(first_solve, 64, **{name: f"{empty}/{name}" for name in CACHES})
    return [
        ["The first solve at n = 64, with no kernel cached", f"{cold:.2f} × the time of taping"],
        ["The guards at n = 256", f"{in_a_process(audit, 256):.1%} of the solve"],
    ]


def first_solve(cells: int) -> float:
    taping, problem = timed(on_a_new_tape, square, cells)
    return timed(semismooth_newton, *problem[:3], QUIET)[0] / taping


def audit(cells: int) -> float:
    PETSc.Log.begin()
    for size in (4, cells):  # the first loads the kernels
        problem, event = on_a_new_tape(square, size), PETSc.Log.Event("BilinearAudit")
        before = event.getPerfInfo()["time"]
        seconds, _ = timed(semismooth_newton, *problem[:3], QUIET)
    return (event.getPerfInfo()["time"] - before) / seconds
