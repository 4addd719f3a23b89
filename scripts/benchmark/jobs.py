"""Running one timed job in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

TOLERANCE = 1e-8
#: The problems, with their sizes in cells along an edge.
SIZES = {"paper": 256, "small-nu": 224, "3d": 36, "transient": 50}

UNIT = "one forward solve"
OURS = "firedrake_bilinear"
OURS_ON_STOCK = "firedrake_bilinear, stock tape"
PEERS = (
    "SciPy L-BFGS-B",
    "SciPy L-BFGS-B, unscaled",
    "TAO blmvm",
    "TAO bnls",
    "TAO bntr",
    "ROL Lin-Moré",
)
# These three start from the meshes alone, so taping is on the clock.
FROM_DATA = "BilinearControlProblem"
COARSE_TO_FINE = "coarse to fine"
COARSE_TO_FINE_TAPED = "coarse to fine, user's tape"


@dataclass(frozen=True)
class Measurement:
    seconds: float
    milestone: float | None  # seconds to a residual of 1e-6
    residual: float
    unknowns: int
    factorisations: int
    memory: float  # peak resident MiB, summed over the ranks
    profile: dict[str, float]  # seconds in this package's log events, and in Firedrake's kernels


def measure(problem: str, cells: int, method: str, cap: float = 1e9, ranks: int = 1) -> Measurement:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    worker = str(Path(__file__).with_name("worker.py"))
    command = [*launcher, sys.executable, worker, json.dumps([problem, cells, method, cap])]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(f"{method} failed on {problem}:\n{finished.stderr}")
    line = next(line for line in finished.stdout.splitlines() if line.startswith('{"seconds"'))
    return Measurement(**json.loads(line))


def median(runs: list[Measurement]) -> Measurement:
    seconds = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == seconds)
