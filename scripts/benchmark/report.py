"""The races as tables and a plot."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from scripts.tables import markdown

from .race import FAST, STOCK, Run, best
from .referee import ACCURACIES, Mark


class Race(NamedTuple):
    problem: str
    unknowns: int
    runs: list[Run]  # this solver's first

    @classmethod
    def of(cls, problem: str, figures: dict[str, Any]) -> Race:
        runs = [Run(*run) for run in figures["runs"]]
        runs = [run._replace(arrivals=[m and Mark(*m) for m in run.arrivals]) for run in runs]
        return cls(problem, figures["unknowns"], runs)

    def lead(self, tape: str, level: int) -> float:
        """A lower limit, if no peer has arrived."""
        peer = best(self.runs, tape, level)
        return min(peer.time(level), peer.seconds) / self.runs[0].time(level) if peer else np.nan


def tables(races: list[Race]) -> str:
    header = ["problem", "ours", "best peer on the stock tape", "lead", "on the fast tape", "lead"]
    parts = [
        f"## To {accuracy:.0e}\n\n" + markdown(header, [_row(race, level) for race in races])
        for level, accuracy in enumerate(ACCURACIES)
    ]
    header = ["method", "tape", *(f"to {a:.0e}" for a in ACCURACIES), "ended after", "least error"]
    for race in races:
        rows = [
            [*run[:2], *map(_cost, run.arrivals), f"{run.seconds:.2f} s", f"{run.error:.0e}"]
            for run in race.runs
        ]
        parts.append(f"## {race.problem}: {race.unknowns:,} unknowns\n\n{markdown(header, rows)}")
    return "\n".join(parts)


def plot(races: list[Race], path: Path) -> None:
    figure, ax = plt.subplots(figsize=(7, 1.3 + 0.42 * len(races)), layout="constrained")
    places = np.arange(len(races))
    for tape, offset, colour in ((STOCK, -0.2, "C0"), (FAST, 0.2, "silver")):
        leads = np.array([race.lead(tape, -1) for race in races])
        label = f"the best peer on the {tape} tape"
        bars = ax.barh(places + offset, leads - 1, 0.4, left=1, color=colour, label=label)
        ax.bar_label(bars, [f"{lead:.1f}" for lead in leads], padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(places, [race.problem for race in races])
    ax.set(xscale="log", xlabel=f"Its time over ours, to {ACCURACIES[-1]:.0e} in J")
    ax.set_xticks(ticks := [0.3, 1, 3, 10, 30], map(str, ticks))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def _row(race: Race, level: int) -> list[str]:
    row = [race.problem, _cost(race.runs[0].arrivals[level])]
    for tape in (STOCK, FAST):
        if peer := best(race.runs, tape, level):
            mark = peer.arrivals[level]
            lead = f"{'' if mark else 'over '}{race.lead(tape, level):.1f}"
            row += [f"{peer.method}: {_cost(mark)}", lead]
        else:
            row += ["", ""]
    return row


def _cost(mark: Mark | None) -> str:
    return f"{mark.seconds:.2f} s ({mark.sweeps})" if mark else "not reached"
