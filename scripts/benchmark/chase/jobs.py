"""Running a chase in a process of its own, and reporting it."""

from __future__ import annotations

import json
import subprocess
import sys

from scripts.benchmark.jobs import OURS, UNIT
from scripts.tables import markdown

#: The problems, with their sizes in cells along an edge.
SIZES = {
    "bounded-conductivity": 128,
    "unregularised": 64,
    "budget": 192,
    "energy": 128,
    "ceiling": 64,
    "wave": 16,
}
#: For each method its seconds, and the error that it left in units of what is allowed.
Chase = dict[str, list[float]]


def chase(problem: str, cells: int, lead: float, repeats: int) -> Chase:
    arguments = json.dumps([problem, cells, lead, repeats])
    command = [sys.executable, "-m", "scripts.benchmark.chase.worker", arguments]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(f"The chase failed on {problem}:\n{finished.stderr}")
    return json.loads(next(line for line in finished.stdout.splitlines() if line.startswith('{"')))


def best_peer(runs: Chase) -> str:
    """The first to finish or, if none does, the one that comes closest."""
    peers = [method for method in runs if method not in (OURS, UNIT)]
    return min(peers, key=lambda method: (max(runs[method][1], 1), runs[method][0]))


def table(problem: str, runs: Chase) -> str:
    unit = runs[UNIT][0]
    rows = [
        [method, f"{seconds / unit:.1f}", "finished" if gap <= 1 else f"{gap:.0e} × too large"]
        for method, (seconds, gap) in runs.items()
        if method != UNIT
    ]
    header = ["method", "forward solves", "error"]
    return f"### {problem}: one forward solve takes {unit:.2f} s\n\n{markdown(header, rows)}"
