"""Measure the solver alone: its counts, time loops, overheads, large meshes and the demos."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

from firedrake.petsc import PETSc

from scripts.benchmark.processes import in_a_process, remembered
from scripts.tables import markdown

from . import counts, demos, loops, overheads, sizes


def main() -> None:
    parts = {
        "iterations": lambda: in_a_process(counts.iterations),
        "layouts": lambda: in_a_process(counts.layouts),
        "estimates": lambda: in_a_process(counts.estimates),
        "loops": loops.time_loops,
        "ensemble": loops.ensemble,
        "overheads": overheads.overheads,
        "2d": sizes.plane,
        "3d": sizes.cube,
        "demos": lambda: demos.gallery(arguments.output / "demos"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    tables, started = [], time.monotonic()
    for number, name in enumerate(arguments.only, 1):
        minutes = (time.monotonic() - started) / 60
        print(f"[{number}/{len(arguments.only)}] {name}, {minutes:.0f} min in", flush=True)
        rows = remembered(arguments.output / "targets" / f"{name}.json", name, parts[name])
        tables.append(f"## {name}\n\n{markdown(['work', 'measured'], rows)}")
        (arguments.output / "targets.md").write_text("\n".join(tables), encoding="utf-8")
        print(f"\n{tables[-1]}", flush=True)
    print(f"Done in {(time.monotonic() - started) / 60:.0f} min: see {arguments.output}")


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc has seen our arguments too
    main()
