"""One problem's race: this solver, and each peer on the stock tape and on the fast one."""

from __future__ import annotations

import gc
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from firedrake_bilinear import Constraint, Result, semismooth_newton

from .cases.taping import Taped, on_a_new_tape
from .peers import PEERS
from .problems import PROBLEMS, Kind, Problem
from .programme import Programme
from .referee import ACCURACIES, Mark, Referee

OURS, STOCK, FAST, NO_TAPE = "firedrake_bilinear", "stock", "fast", "none"
#: A peer is stopped at so many times the best one's time on its tape,
PATIENCE = 1.5
#: and until one has finished at so many times this solver's.
FIRST_PATIENCE = 60
WARM_UP_CELLS = 4


class Run(NamedTuple):
    method: str
    tape: str
    arrivals: Sequence[Mark | None]  # at each of the accuracies
    seconds: float  # until it ended, or was stopped
    error: float  # the least that it reached

    def time(self, level: int) -> float:
        mark = self.arrivals[level]
        return mark.seconds if mark else math.inf

    def __str__(self) -> str:
        parts = [
            f"{accuracy:.0e} in {mark.seconds:.2f} s and {mark.sweeps} sweeps"
            for accuracy, mark in zip(ACCURACIES, self.arrivals, strict=True)
            if mark
        ]
        ending = [] if self.arrivals[-1] else [f"ends at {self.error:.0e} in {self.seconds:.1f} s"]
        return f"{self.method}, tape {self.tape}: {'; '.join(parts + ending)}"


def run_ours(problem: Problem, cells: int) -> tuple[Run, float]:
    """With the default parameters. Also the J that it converges to, which is the peers' goal."""
    taped = _record(problem, cells)
    referee = Referee()

    def note(result: Result) -> None:
        referee.sweeps = result.work.evaluations + result.work.hessian_actions
        referee.note(result.objective, max(result.constraint_violations, default=0.0))

    limits = [Constraint(*limit) for limit in taped.limits]
    result = semismooth_newton(*taped[:3], {"quiet": True}, constraints=limits, callback=note)
    return _summary(OURS, FAST, referee, result.objective), result.objective


def run_peer(problem: Problem, cells: int, name: str, tape: str, optimum: float, cap: float) -> Run:
    taped, peer = _record(problem, cells), PEERS[name]
    referee = Referee(optimum, cap)
    try:
        if peer.uses_tape:
            peer.solve(Programme(problem, taped, tape == FAST, referee))
        else:
            assert problem.by_hand
            peer.solve(problem.by_hand(taped.rf.controls[0].function_space()), referee)
    except Exception:
        # Each has its own error for the referee's word, and for a model that fails at a trial.
        if not referee.is_over and all(math.isfinite(mark.objective) for mark in referee.marks):
            raise
    return _summary(name, tape, referee, optimum)


def best(runs: Sequence[Run], tape: str, level: int) -> Run | None:
    """The first peer on ``tape`` at that accuracy or, if none gets there, the closest."""
    peers = [run for run in runs if run.method != OURS and run.tape in (tape, NO_TAPE)]
    return min(peers, key=lambda run: (run.time(level), run.error), default=None)


def race(name: str, cells: int, peers: Sequence[str], repeats: int) -> dict[str, Any]:
    """The medians of this solver and of the best peers, and single runs of the others."""
    problem = PROBLEMS[name]
    entrants = [
        (peer, tape)
        for tape in (FAST, STOCK, NO_TAPE)
        for peer in peers
        if problem.kind in PEERS[peer].takes and PEERS[peer].uses_tape == (tape != NO_TAPE)
    ]
    # A peer's functional doubts the tape's other numbers, if they are near zero.
    warnings.filterwarnings("ignore", "The number 0 .* depends on the control")
    _warm_up(problem, entrants)

    first, optimum = run_ours(problem, cells)
    runs: dict[tuple[str, str], list[Run]] = {(OURS, FAST): [first]}
    print(f"  {first}", flush=True)

    def medians() -> list[Run]:
        return [sorted(r, key=lambda run: run.time(-1))[(len(r) - 1) // 2] for r in runs.values()]

    def enter(method: str, tape: str) -> None:
        if method == OURS:
            run, _ = run_ours(problem, cells)
        else:
            leader = best(medians(), tape, -1)
            cap = min(
                FIRST_PATIENCE * first.seconds, PATIENCE * leader.time(-1) if leader else math.inf
            )
            run = run_peer(problem, cells, method, tape, optimum, cap)
        runs.setdefault((method, tape), []).append(run)
        print(f"  {run}", flush=True)

    def on_the_fast_tape(entrant: tuple[str, str]) -> float:
        """Its sweeps there say who will lead on the stock tape, and so set an early cap."""
        mark = runs.get((entrant[0], FAST), [first])[0].arrivals[-1]
        return mark.sweeps if mark else math.inf

    for tape in (FAST, STOCK, NO_TAPE):
        for entrant in sorted((e for e in entrants if e[1] == tape), key=on_the_fast_tape):
            enter(*entrant)
    # They take turns, so that a slow spell of the machine falls on all. A median may cost a peer
    # its lead, and then the next one is repeated too.
    while pending := [key for key in _leaders(medians()) if len(runs[key]) < repeats]:
        for key in pending:
            enter(*key)
    unknowns = sum(c.function_space().dim() for c in _record(problem, cells).rf.controls)
    return {"unknowns": unknowns, "optimum": optimum, "runs": medians()}


def _warm_up(problem: Problem, entrants: Sequence[tuple[str, str]]) -> None:
    """Compile every kernel and import every peer, off the clock."""
    _, optimum = run_ours(problem, WARM_UP_CELLS)
    for tape in {tape for _, tape in entrants} - {NO_TAPE}:
        programme = Programme(problem, _record(problem, WARM_UP_CELLS), tape == FAST, Referee())
        x = programme.start + 1e-3
        programme.jacobian(x)
        programme.gradient(x)
        if problem.kind in (Kind.NOTHING, Kind.BOUNDS):  # where a peer uses it
            programme.hessian(x, x)
    for entrant in entrants:
        run_peer(problem, WARM_UP_CELLS, *entrant, optimum, cap=0.0)


def _leaders(runs: Sequence[Run]) -> list[tuple[str, str]]:
    levels = range(len(ACCURACIES))
    found = [best(runs, tape, level) for tape in (FAST, STOCK) for level in levels]
    return list(dict.fromkeys([(OURS, FAST), *((run.method, run.tape) for run in found if run)]))


def _record(problem: Problem, cells: int) -> Taped:
    taped = on_a_new_tape(problem.tape, cells)
    gc.collect()  # or this run would pay for the last one's garbage
    return taped


def _summary(method: str, tape: str, referee: Referee, optimum: float) -> Run:
    error = min((mark.error(optimum) for mark in referee.marks), default=math.inf)
    return Run(method, tape, referee.arrivals(optimum), referee.seconds, error)
