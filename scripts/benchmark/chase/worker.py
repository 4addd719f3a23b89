"""One problem's whole chase. It prints the runs as JSON."""

from __future__ import annotations

import json
import statistics
import sys
import time
from typing import Any

from firedrake_bilinear import Constraint, semismooth_newton
from scripts.benchmark.jobs import OURS, UNIT

from .peers import peers_for
from .problems import record
from .referee import NEARLY_ZERO, Referee

#: Seconds, and the error that is left in units of what is allowed.
Run = tuple[float, float]


def ours(name: str, cells: int) -> tuple[float, float]:
    """The seconds to the default tolerance, which is far stricter than the peers', and J."""
    problem = record(name, cells)
    started = time.perf_counter()
    result = semismooth_newton(
        *problem[:3],
        {"quiet": True},
        constraints=[Constraint(*limit) for limit in problem.limits],
        callback=lambda so_far: so_far.objective < NEARLY_ZERO,
    )
    return time.perf_counter() - started, result.objective


def forward(name: str, cells: int) -> float:
    rf = record(name, cells).rf
    started = time.perf_counter()
    rf(rf.controls[0].control)
    return time.perf_counter() - started


def peer(name: str, cells: int, method: Any, optimum: float, cap: float) -> Run:
    referee = Referee(record(name, cells), optimum, cap)
    try:
        method(referee)
    except Exception:
        # A peer reports a failed line search, or the referee's exception, in its own way.
        if referee.seconds is None and referee.gap == float("inf"):
            raise
    referee.stop_clock()
    return referee.seconds, referee.gap


def main(name: str, cells: int, lead: float, repeats: int) -> None:
    """A peer is stopped after ``lead`` times this solver's time."""
    peers = peers_for(record(name, 4))
    for method in peers.values():  # compiles and loads the kernels
        peer(name, 4, method, 1e-30, 1.0)
    ours(name, 8)
    times, objectives = zip(*(ours(name, cells) for _ in range(repeats)), strict=True)
    seconds, optimum = statistics.median(times), objectives[0] * (objectives[0] > NEARLY_ZERO)
    unit = statistics.median(forward(name, cells) for _ in range(repeats))
    runs = {UNIT: (unit, 0.0), OURS: (seconds, 0.0)}
    runs.update({p: peer(name, cells, m, optimum, lead * seconds) for p, m in peers.items()})
    print(json.dumps(runs))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
