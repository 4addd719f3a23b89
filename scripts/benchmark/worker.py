"""One job of the benchmark. It prints a Measurement as JSON."""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import firedrake as fd
from firedrake.adjoint import MinimizationProblem
from firedrake.petsc import PETSc

from firedrake_bilinear import coarse_to_fine
from firedrake_bilinear.problems.example import paper_example
from scripts.benchmark.cases.bilinear import record, stationary
from scripts.benchmark.jobs import (
    COARSE_TO_FINE,
    COARSE_TO_FINE_TAPED,
    FROM_DATA,
    UNIT,
    Measurement,
)
from scripts.benchmark.methods import Referee, race

PROFILE = {
    "vector assembly": "BilinearAssemble",
    "matrix assembly": "BilinearJacobian",
    "factorisation or multigrid set-up": "BilinearFactorise",
    "linear solves": "BilinearLinSolve",
}


def observe(job: Callable[[], tuple[float, float | None, float]], unknowns: int) -> Measurement:
    """``job`` returns its seconds, its milestone and its residual."""

    def totals(key: str, events: Any) -> list[float]:
        return [PETSc.Log.Event(event).getPerfInfo()[key] for event in events]

    factorisations = ("MatLUFactorNum", "MatCholFctrNum")
    count, times = sum(totals("count", factorisations)), totals("time", PROFILE.values())
    outcome = job()
    spent = [
        after - before
        for before, after in zip(times, totals("time", PROFILE.values()), strict=True)
    ]
    return Measurement(
        *outcome,
        unknowns=unknowns,
        factorisations=int(sum(totals("count", factorisations)) - count),
        memory=fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        profile=dict(zip(PROFILE, spent, strict=True)),
    )


def on_a_tape(name: str, cells: int, method: str, cap: float) -> Measurement:
    problem = record(name, cells)
    referee = Referee(problem, cap)

    def job() -> tuple[float, float | None, float]:
        race(method, referee)
        return referee.seconds, referee.milestone, referee.residual

    measurement = observe(job, problem.unknowns)
    return measurement if method == UNIT else replace(measurement, residual=referee.verify())


def from_meshes(name: str, cells: int, method: str, cap: float) -> Measurement:
    def taped(mesh: Any) -> Any:
        return MinimizationProblem(stationary(mesh).rf, bounds=(-1, 1))

    if method == FROM_DATA:
        meshes = [fd.UnitCubeMesh(cells, cells, cells)]
    else:
        levels = min(4, cells.bit_length() - 2)
        meshes = fd.MeshHierarchy(fd.UnitSquareMesh(cells >> levels, cells >> levels), levels)
    unknowns = fd.FunctionSpace(meshes[-1], "P", 1).dim()

    def job() -> tuple[float, float | None, float]:
        started, quiet = time.perf_counter(), {"quiet": True}
        if method == FROM_DATA:
            result = paper_example(meshes[-1]).solve(quiet)
        else:
            result = coarse_to_fine(
                meshes, paper_example if method == COARSE_TO_FINE else taped, quiet
            )
        return time.perf_counter() - started, None, result.residual

    return observe(job, unknowns)


def main(name: str, cells: int, method: str, cap: float) -> None:
    run = from_meshes if method in (FROM_DATA, COARSE_TO_FINE, COARSE_TO_FINE_TAPED) else on_a_tape
    PETSc.Log.begin()
    run(name, 4, method, min(cap, 5.0))  # compiles and loads the kernels
    PETSc.Sys.Print(json.dumps(asdict(run(name, cells, method, cap))))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
