"""Count the iterations on the paper's example: on several meshes, and in its hard variants."""

from __future__ import annotations

import math

import firedrake as fd

from firedrake_bilinear import Result
from firedrake_bilinear.problems.example import paper_example

#: ν, the bounds and the start.
HARD_VARIANTS = [
    (1e-5, -1, 1, 0),
    (1e-3, -1.9, math.inf, 0),
    (1e-3, -1.9, 100, 100),
    (1e-4, -1.9, 100, 0),
    (1e-6, -1.9, 1000, 0),
]
QUIET = {"quiet": True}


def show(name: str, result: Result, detail: str) -> None:
    print(
        f"{name}|{result.iterations} iterations, {result.work.evaluations} state solves, {detail}"
    )


def main() -> None:
    meshes = {f"n = {n}": fd.UnitSquareMesh(n, n) for n in (32, 64, 128, 256)}
    meshes["n = 64, graded by x ↦ x³"] = graded = fd.UnitSquareMesh(64, 64)
    graded.coordinates.dat.data[:] **= 3
    for name, mesh in meshes.items():
        result = paper_example(mesh).solve(QUIET)
        show(name, result, "CG " + ", ".join(str(r.cg_iterations) for r in result.history[:-1]))
    for nu, lower, upper, start in HARD_VARIANTS:
        result = paper_example(fd.UnitSquareMesh(16, 16), nu, lower, upper).solve(
            QUIET, start=start
        )
        name = f"n = 16, ν = {nu:.0e}, bounds [{lower}, {upper}], u₀ = {start}"
        show(name, result, f"J = {result.objective:.12f}")


if __name__ == "__main__":
    main()
