"""Race this solver against SciPy, TAO and ROL on the same tapes."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from scripts.benchmark import summary
from scripts.benchmark.chase import jobs as chasing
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


def race(problem: str, cells: int, others: Sequence[str], cap: float, repeats: int) -> Race:
    """Medians for the unit, this solver and the best peer, and single runs for the others."""

    def run(method: str, limit: float = 1e9) -> Measurement:
        print(f"{problem}: {method} ...", end=" ", flush=True)
        found = measure(problem, cells, method, limit)
        reached = "" if method == UNIT else f", residual {found.residual:.0e}"
        print(f"{found.seconds:.2f} s{reached}", flush=True)
        return found

    first = {UNIT: run(UNIT), OURS: run(OURS)}
    limit = cap * first[UNIT].seconds
    results = {**first, **{method: run(method, limit) for method in others}}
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
    peers = [method for method in PEERS if method in results]
    return min(peers, key=lambda m: (max(results[m].residual, TOLERANCE), results[m].seconds))


def table(problem: str, results: Race) -> str:
    unit, rows = results[UNIT].seconds, []
    for method, run in list(results.items())[1:]:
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


def main() -> None:
    sizes = {**SIZES, **chasing.SIZES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--problems", nargs="+", choices=sizes, default=list(sizes))
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="in a race (default: all)")
    parser.add_argument("--cells", type=int, help="instead of each problem's own size")
    parser.add_argument("--cap", type=float, default=30, help="of a race, in forward solves")
    parser.add_argument("--lead", type=float, default=15, help="at which a chase is given up")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    folder, lines, tables, figures = arguments.output, [], [], {}
    others = arguments.peers or (OURS_ON_STOCK, *PEERS)
    folder.mkdir(parents=True, exist_ok=True)
    for problem in arguments.problems:
        cells = arguments.cells or sizes[problem]
        if problem in SIZES:
            found = figures[problem] = race(
                problem, cells, others, arguments.cap, arguments.repeats
            )
            peer, text = best_peer(found), table(problem, found)
            unit, ours, theirs = (found[method].seconds for method in (UNIT, OURS, peer))
            finished = found[peer].residual <= TOLERANCE
        else:
            runs = figures[problem] = chasing.chase(
                problem, cells, arguments.lead, arguments.repeats
            )
            peer, text = chasing.best_peer(runs), chasing.table(problem, runs)
            unit, ours, theirs = (runs[method][0] for method in (UNIT, OURS, peer))
            finished = runs[peer][1] <= 1
        print("\n" + text, flush=True)
        tables.append(text)
        lines.append(summary.Line(problem, cells, unit, ours, peer, theirs, finished))
        report = "\n".join([summary.table(lines), *tables])
        (folder / "benchmark.md").write_text(report, encoding="utf-8")
        (folder / "benchmark.json").write_text(json.dumps(figures, default=asdict, indent=1))
        summary.plot(lines, folder / "benchmark.png")
    print(f"{summary.table(lines)}\nThe tables and the plot are in {folder}")


if __name__ == "__main__":
    main()
