"""Measure the solver alone: its iterations, large meshes, time loops and its overheads."""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.benchmark.jobs import (
    COARSE_TO_FINE,
    COARSE_TO_FINE_TAPED,
    FROM_DATA,
    OURS,
    PEERS,
    UNIT,
    Measurement,
    measure,
    median,
)
from scripts.tables import markdown

Job = tuple[str, int, str, int]  # problem, cells, method, ranks


def medians(jobs: list[Job], repeats: int) -> list[Measurement]:
    """The jobs take turns, so that a slow spell of the machine falls on all of them."""
    runs: list[list[Measurement]] = [[] for _ in jobs]
    for _ in range(repeats):
        for (problem, cells, method, ranks), done in zip(jobs, runs, strict=True):
            print(f"{problem}, {cells} cells, {method}, {ranks} ranks ...", end=" ", flush=True)
            done.append(run := measure(problem, cells, method, ranks=ranks))
            profile = ", ".join(f"{name} {seconds:.1f}" for name, seconds in run.profile.items())
            print(f"{run.seconds:.2f} s, {run.memory:.0f} MiB ({profile})", flush=True)
    return [median(done) for done in runs]


def cost(run: Measurement, unit: Measurement) -> str:
    plural = "" if run.factorisations == 1 else "s"
    return (
        f"{run.seconds / unit.seconds:.2f} forward solves of {unit.seconds:.1f} s, "
        f"{run.factorisations} factorisation{plural}, residual {run.residual:.0e}"
    )


def iterations(repeats: int) -> list[list[str]]:
    """Counts need no repeats. They too come from a process of their own, which may start MPI."""
    script = Path(__file__).with_name("iteration_counts.py")
    printed = subprocess.check_output([sys.executable, script], text=True)
    return [line.split("|") for line in printed.splitlines()]


def plane(repeats: int) -> list[list[str]]:
    unit, ours = medians([("paper", 256, method, 1) for method in (UNIT, OURS)], repeats)
    rows = [["The paper's tape, n = 256", cost(ours, unit)]]
    methods = (UNIT, OURS, COARSE_TO_FINE, COARSE_TO_FINE_TAPED, PEERS[0])
    unit, ours, levels, taped, peer = medians([("paper", 512, m, 1) for m in methods], repeats)
    memory = f"{ours.memory:.0f} MiB, {ours.memory / peer.memory:.2f} × that of L-BFGS-B"
    return [
        *rows,
        ["The paper's tape, n = 512", cost(ours, unit)],
        ["Its peak memory", memory],
        ["Coarse to fine up to n = 512, `BilinearControlProblem`", cost(levels, unit)],
        ["The same from a user's function that tapes the model", cost(taped, unit)],
    ]


def cube(repeats: int) -> list[list[str]]:
    jobs = [
        ("3d", cells, FROM_DATA, ranks) for cells, ranks in ((46, 1), (46, 2), (99, 1), (99, 2))
    ]
    small, small_pair, large, large_pair = medians(jobs, repeats)
    time, memory = large.seconds / small.seconds, large.memory / small.memory
    growth = f"time {time:.1f}-fold, memory {memory:.1f}-fold"
    rows = []
    for one, two in ((small, small_pair), (large, large_pair)):
        speed_up = f"{one.seconds / two.seconds:.2f} × as fast on two ranks"
        figures = f"{one.seconds:.1f} s, {one.memory:.0f} MiB; {speed_up}, in {two.memory:.0f} MiB"
        rows.append([f"3D, {one.unknowns:,} unknowns", figures])
    return [
        *rows,
        [f"3D, growth over {large.unknowns / small.unknowns:.1f} × the unknowns", growth],
    ]


def _row(*job: object, ranks: int = 1, **environment: str) -> str:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "scripts.benchmark.loops", json.dumps(job)]
    printed = subprocess.check_output(command, text=True, env={**os.environ, **environment})
    print(job, row := printed.splitlines()[-1], flush=True)
    return row


def loops(repeats: int) -> list[list[str]]:
    """Each loop is run once, beside its own unit."""
    jobs = [
        ("action", "reaction", 32, 200, 0),
        ("action", "wave", 32, 200, 0),
        ("solve", "wave", 16, 100, 0),
        *(("solve", "reaction", 32, *loop) for loop in ((40, 0), (40, 5), (400, 0), (400, 20))),
    ]
    rows = []
    for work, name, cells, steps, snapshots in jobs:
        schedule = f", {snapshots} snapshots" if snapshots else ""
        label = f"{name}, n = {cells}, {steps} steps{schedule}: one {work}"
        rows.append([label, _row(work, name, cells, steps, snapshots)])
    times = [[float(_row("ensemble", 32, 200, ranks=n)) for n in (1, 2)] for _ in range(repeats)]
    one, two = map(statistics.median, zip(*times, strict=True))
    return [*rows, ["Two wave sources on two ranks", f"{one / two:.2f} × as fast as on one"]]


def overheads(repeats: int) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as empty:
        caches = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        cold = _row("first_run", 64, **{name: f"{empty}/{name}" for name in caches})
    return [["The first solve, with no kernel cached", cold], ["The audit", _row("audit", 256)]]


def main() -> None:
    parts = {
        "iterations": iterations,
        "2d": plane,
        "3d": cube,
        "loops": loops,
        "overheads": overheads,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else parts:
        text = markdown(["work", "measured"], parts[name](arguments.repeats))
        (arguments.output / f"targets-{name}.md").write_text(text, encoding="utf-8")
        print("\n" + text)


if __name__ == "__main__":
    main()
