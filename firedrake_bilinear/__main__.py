"""Solve the paper's example, print its history and draw its control."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import NoReturn

import firedrake as fd

from .errors import InputError, NotConvergedError, OptimisationError
from .export import write_history
from .problems.example import paper_example
from .ranks import on_root
from .solver.parameters import ALGORITHMS
from .solver.result import Result


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _fail(f"{message} (see --help)", status=2)


def _fail(message: str, status: int) -> NoReturn:
    if fd.COMM_WORLD.rank == 0:
        print(f"firedrake_bilinear: {message}", file=sys.stderr)
    sys.exit(status)


def _cells(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m firedrake_bilinear",
        description="Solve the example of Casas, Chrysafinos and Mateos (arXiv:2309.07554): "
        "bilinear control of a semilinear elliptic equation on the unit square, with -1 <= u <= 1.",
        epilog="PETSc's options, such as -log_view, go in the variable PETSC_OPTIONS.",
    )
    add = parser.add_argument
    add("--cells", type=_cells, default=128, metavar="N", help="cells along an edge (default: 128)")
    add(
        "--output",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="folder for control.png and history.csv (default: results)",
    )
    add(
        "--algorithm",
        choices=ALGORITHMS,
        default="paper",
        help="'paper' reproduces its tables (default); 'safeguarded' is the library's default",
    )
    add(
        "--tikhonov",
        type=float,
        default=0.05,
        metavar="NU",
        help="the control's cost (default: 0.05)",
    )
    add(
        "--checkpoint", type=Path, metavar="FILE", help="save each iterate here, and resume from it"
    )
    add("--certify", action="store_true", help="also check the second-order conditions")
    return parser


def _write(result: Result, folder: Path) -> None:
    write_history(result, folder / "history.csv")
    written = "history.csv"
    if fd.COMM_WORLD.size == 1:
        from .plots import plot_control  # matplotlib is slow to import, and only needed here

        plot_control(result).figure.savefig(folder / "control.png", dpi=200)
        written += " and control.png"
    if fd.COMM_WORLD.rank == 0:
        print(f"Wrote {written} to {folder}")


def main(argv: list[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    folder = arguments.output
    try:
        problem = paper_example(
            fd.UnitSquareMesh(arguments.cells, arguments.cells), arguments.tikhonov
        )
        on_root(
            fd.COMM_WORLD,
            lambda: folder.mkdir(parents=True, exist_ok=True),
            lambda cause: InputError(f"cannot make the folder {folder} ({cause})"),
        )
        result = problem.solve({"algorithm": arguments.algorithm}, checkpoint=arguments.checkpoint)
        if arguments.certify:
            problem.solver.certify()
        _write(result, folder)
    except NotConvergedError as error:
        _write(error.result, folder)
        _fail(str(error), status=1)
    except (OptimisationError, OSError) as error:
        _fail(str(error), status=2)
    except KeyboardInterrupt:
        _fail("interrupted", status=130)


if __name__ == "__main__":
    fd.PETSc.Options()["options_left"] = False  # PETSc has seen our arguments too
    main()
