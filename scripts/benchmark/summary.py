"""This solver beside the best peer on each problem, as one table and one plot."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from scripts.tables import markdown


class Line(NamedTuple):
    """Times are in seconds. A peer that has not ``finished`` was stopped at its time."""

    problem: str
    cells: int
    unit: float
    ours: float
    peer: str
    theirs: float
    finished: bool

    @property
    def lead(self) -> str:
        return f"{'' if self.finished else 'over '}{self.theirs / self.ours:.1f}"


def table(lines: list[Line]) -> str:
    rows = [
        [
            line.problem,
            str(line.cells),
            f"{line.unit:.2f} s",
            f"{line.ours / line.unit:.1f}",
            line.peer,
            f"{'' if line.finished else 'over '}{line.theirs / line.unit:.0f}",
            line.lead,
        ]
        for line in lines
    ]
    return markdown(["problem", "n", "unit", "ours", "best peer", "its time", "lead"], rows)


def plot(lines: list[Line], path: Path) -> None:
    figure, ax = plt.subplots(figsize=(7.5, 1.2 + 0.42 * len(lines)), layout="constrained")
    places = np.arange(len(lines))
    ax.barh(places - 0.2, [line.ours for line in lines], 0.4, label="firedrake_bilinear")
    bars = ax.barh(
        places + 0.2, [line.theirs for line in lines], 0.4, color="gray", label="best peer"
    )
    for bar, line in zip(bars, lines, strict=True):
        bar.set_alpha(1 if line.finished else 0.35)
    ax.bar_label(bars, [f"{line.lead} ×" for line in lines], padding=3, fontsize="small")
    ax.set_yticks(places, [line.problem for line in lines])
    ax.set(xlabel="Seconds. A pale peer was stopped before it had finished.", xmargin=0.2)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=120)
