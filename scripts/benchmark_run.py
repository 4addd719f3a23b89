"""One timed run in a process of its own, so that its peak memory is its own.

Run as a script, it prints a Measurement as JSON; ``measure`` is the calling side.
"""

from __future__ import annotations

import json
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import asdict, dataclass

COARSE_TO_FINE = "coarse to fine"
COARSE_TO_FINE_TAPED = "coarse to fine, user's tape"
_EVENTS = ("Forward", "Adjoint", "Hessian", "Jacobian", "Factorise", "LinSolve")


@dataclass(frozen=True)
class Measurement:
    seconds: float
    milestone: float | None  # seconds to a residual of 1e-6
    residual: float
    factorisations: int
    memory: float  # peak resident MiB, summed over the ranks
    unknowns: int
    profile: dict[str, float]  # seconds in this package's log events, and in Firedrake's kernels


def measure(problem: str, cells: int, method: str, cap: float = 1e9, ranks: int = 1) -> Measurement:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, json.dumps([problem, cells, method, cap])]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(f"{method} failed on {problem}:\n{finished.stderr}")
    return Measurement(**json.loads(finished.stdout.splitlines()[-1]))


def median(runs: list[Measurement]) -> Measurement:
    seconds = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == seconds)


def _run(name: str, cells: int, method: str, cap: float) -> Measurement:
    # Imported here, so that the calling process never starts MPI.
    import firedrake as fd
    from benchmark_methods import OURS, OURS_ON_STOCK, Referee, race
    from benchmark_problems import record, stationary
    from firedrake.petsc import PETSc

    from firedrake_bilinear import coarse_to_fine
    from firedrake_bilinear.example import paper_example
    from firedrake_bilinear.solver import bounded_problem

    def hierarchy(finest: int) -> object:
        levels = min(4, finest.bit_length() - 2)
        return fd.MeshHierarchy(fd.UnitSquareMesh(finest >> levels, finest >> levels), levels)

    def counts() -> dict[str, tuple[int, float]]:
        names = [
            "MatLUFactorNum",
            "MatCholFctrNum",
            "ParLoopExecute",
            *(f"Bilinear{e}" for e in _EVENTS),
        ]
        information = {name: PETSc.Log.Event(name).getPerfInfo() for name in names}
        return {name: (entry["count"], entry["time"]) for name, entry in information.items()}

    PETSc.Log.begin()
    for size, limit in ((4, 20.0), (cells, cap)):  # the small run compiles and loads the kernels
        if method in (COARSE_TO_FINE, COARSE_TO_FINE_TAPED):
            build = (
                paper_example
                if method == COARSE_TO_FINE
                else lambda m: bounded_problem(stationary(m).rf, -1, 1)
            )
            meshes, before, started = hierarchy(size), counts(), time.perf_counter()
            result = coarse_to_fine(meshes, build, {"quiet": True})
            seconds, milestone, residual = time.perf_counter() - started, None, result.residual
            unknowns, referee = result.control.function_space().dim(), None
        else:
            problem = record(name, size)
            before, referee = counts(), race(method, problem, limit)
            seconds, milestone, residual = referee.seconds, referee.milestone, referee.residual
            unknowns = problem.unknowns
    spent = {
        key: (count - before[key][0], t - before[key][1]) for key, (count, t) in counts().items()
    }
    memory = fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if method in (OURS, OURS_ON_STOCK):
        rf = problem.rf
        control = rf.controls.delist([c.tape_value().copy(deepcopy=True) for c in rf.controls])
        rf(control)
        residual = Referee(problem, cap).measure(control, rf.derivative())
    factorisations = spent.pop("MatLUFactorNum")[0] + spent.pop("MatCholFctrNum")[0]
    profile = {key.removeprefix("Bilinear"): t for key, (_, t) in spent.items()}
    return Measurement(seconds, milestone, residual, factorisations, memory, unknowns, profile)


if __name__ == "__main__":
    measurement = _run(*json.loads(sys.argv[1]))
    from firedrake.petsc import PETSc

    PETSc.Sys.Print(json.dumps(asdict(measurement)))
