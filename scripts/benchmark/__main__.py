"""Race this solver against the optimisers that users pick. A run that was stopped resumes."""

from __future__ import annotations

import argparse
import time
from functools import partial
from pathlib import Path

from firedrake.petsc import PETSc

from . import report
from .peers import PEERS
from .problems import PROBLEMS
from .processes import in_a_process, remembered
from .race import race


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--cells", type=int, help="instead of each problem's own size")
    parser.add_argument("--repeats", type=int, default=3, help="of this solver and the best peers")
    arguments = parser.parse_args()
    folder, races, started = arguments.output, [], time.monotonic()
    for number, name in enumerate(arguments.problems, 1):
        minutes = (time.monotonic() - started) / 60
        print(f"[{number}/{len(arguments.problems)}] {name}, {minutes:.0f} min in", flush=True)
        job = name, arguments.cells or PROBLEMS[name].cells, arguments.peers, arguments.repeats
        measure = partial(in_a_process, race, *job)
        races.append(
            report.Race.of(name, remembered(folder / "races" / f"{name}.json", job, measure))
        )
        (folder / "benchmark.md").write_text(report.tables(races), encoding="utf-8")
        report.plot(races, folder / "benchmark.png")
    print(f"\n{report.tables(races)}")
    print(f"Done in {(time.monotonic() - started) / 60:.0f} min: see {folder}")


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc has seen our arguments too
    main()
