"""Measure the solver alone: its iterations, the paper's meshes, coarse to fine, and 3D."""

from __future__ import annotations

import argparse
import subprocess
import sys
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


def main() -> None:
    parts = {"iterations": iterations, "2d": plane, "3d": cube}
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
