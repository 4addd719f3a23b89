"""Race this solver against SciPy, TAO and ROL on the same tapes, to the same residual."""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from pathlib import Path

import matplotlib.pyplot as plt

from scripts.benchmark.jobs import (
    OURS,
    OURS_ON_STOCK,
    PEERS,
    SIZES,
    TOLERANCE,
    UNIT,
    Measurement,
    measure,
    median,
)
from scripts.tables import cell, markdown

Race = dict[str, Measurement]


def race(problem: str, cells: int, cap: float, repeats: int) -> Race:
    """Medians for the unit, this solver and the best peer, and single runs for the others."""

    def run(method: str, limit: float = 1e9) -> Measurement:
        print(f"{problem}: {method} ...", end=" ", flush=True)
        found = measure(problem, cells, method, limit)
        reached = "" if method == UNIT else f", residual {found.residual:.0e}"
        print(f"{found.seconds:.2f} s{reached}", flush=True)
        return found

    first = {UNIT: run(UNIT), OURS: run(OURS)}
    limit = cap * first[UNIT].seconds
    results = {**first, **{method: run(method, limit) for method in (OURS_ON_STOCK, *PEERS)}}
    repeated: set[str] = set()
    # A median may cost a peer its lead, and then the next one is repeated too.
    while pending := [m for m in (UNIT, OURS, best_peer(results)) if m not in repeated]:
        runs = {method: [results[method]] for method in pending}
        for _ in range(repeats - 1):
            for method, earlier in runs.items():
                earlier.append(run(method, limit))
        results.update({method: median(earlier) for method, earlier in runs.items()})
        repeated.update(pending)
    return results


def best_peer(results: Race) -> str:
    """The first to the tolerance or, if none gets there, the one that comes closest."""
    return min(PEERS, key=lambda m: (max(results[m].residual, TOLERANCE), results[m].seconds))


def table(problem: str, results: Race) -> str:
    unit, rows = results[UNIT].seconds, []
    for method in (OURS, OURS_ON_STOCK, *PEERS):
        run = results[method]
        rows.append(
            [
                method,
                f"{run.seconds / unit:.2f}"
                if run.residual <= TOLERANCE
                else f"over {run.seconds / unit:.0f}",
                cell(run.milestone and run.milestone / unit, ".1f"),
                f"{run.residual:.0e}",
                str(run.factorisations),
                f"{run.memory:.0f}",
            ]
        )
    header = ["method", "forward solves", "to 1e-6", "residual", "factorisations", "peak MiB"]
    peer, ours = best_peer(results), results[OURS]
    profile = ", ".join(
        f"{name} {seconds / ours.seconds:.0%}" for name, seconds in ours.profile.items()
    )
    margin = results[peer].seconds / ours.seconds
    verdict = f"{margin:.0f} times as fast as {peer}"
    if results[peer].residual > TOLERANCE:
        verdict = f"No peer gets there. The closest, {peer}, ends after {margin:.0f} times as long"
    return (
        f"### {problem}: {ours.unknowns:,} unknowns, one forward solve takes {unit:.2f} s\n\n"
        f"{markdown(header, rows)}\n"
        f"{verdict}.\nProfile: {profile}.\n"
    )


def plot(races: dict[str, Race], path: Path) -> None:
    methods = [OURS, OURS_ON_STOCK, *PEERS]
    size = (2.2 + 2.3 * len(races), 3.1)
    figure, axes = plt.subplots(
        1, len(races), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (problem, results) in zip(axes.flat, races.items(), strict=True):
        runs = [results[method] for method in methods]
        costs = [run.seconds / results[UNIT].seconds for run in runs]
        done = [run.residual <= TOLERANCE for run in runs]
        colours = ["tab:blue" if m in (OURS, OURS_ON_STOCK) else "tab:gray" for m in methods]
        bars = ax.barh(methods, costs, color=colours)
        for bar, finished in zip(bars, done, strict=True):
            bar.set_alpha(1 if finished else 0.3)
        labels = [
            f"{c:.1f}" if d else f"at {r.residual:.0e}"
            for c, d, r in zip(costs, done, runs, strict=True)
        ]
        ax.bar_label(bars, labels, padding=3, fontsize="small")
        ax.set(title=problem, xlabel="forward solves", xlim=(0, 1.45 * max(costs)))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].invert_yaxis()
    figure.supxlabel(
        "Time to a residual of 1e-8. A pale bar ended at the residual beside it.", fontsize="small"
    )
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--problems", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--cells", type=int, help="instead of each problem's own size")
    parser.add_argument("--cap", type=float, default=30, help="in forward solves (default: 30)")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    folder, races = arguments.output, {}
    folder.mkdir(parents=True, exist_ok=True)
    for problem in arguments.problems:
        races[problem] = race(
            problem, arguments.cells or SIZES[problem], arguments.cap, arguments.repeats
        )
        print("\n" + table(problem, races[problem]))
        (folder / "benchmark.md").write_text(
            "\n".join(table(*item) for item in races.items()), encoding="utf-8"
        )
        (folder / "benchmark.json").write_text(json.dumps(races, default=asdict, indent=1))
    plot(races, folder / "benchmark.png")
    print(f"The table and the plot are in {folder}")


if __name__ == "__main__":
    main()
