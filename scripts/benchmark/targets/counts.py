"""Iterations and sweeps, which do not depend on the machine."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
from firedrake.adjoint import MinimizationProblem

from firedrake_bilinear import Constraint, SemismoothNewtonSolver, choose_weight, semismooth_newton
from firedrake_bilinear.problems.example import paper_example
from scripts.benchmark.cases.inversions import wells
from scripts.benchmark.cases.layouts import cantilever
from scripts.benchmark.cases.taping import on_a_new_tape

from .measures import QUIET, Rows, peak_memory

#: ν, the bounds and the start.
HARD_VARIANTS = [
    (1e-5, -1, 1, 0),
    (1e-3, -1.9, math.inf, 0),
    (1e-3, -1.9, 100, 100),
    (1e-4, -1.9, 100, 0),
    (1e-6, -1.9, 1000, 0),
]


def iterations() -> Rows:
    """Of the paper's example: on several meshes, and in its hard variants."""
    meshes = {f"n = {n}": fd.UnitSquareMesh(n, n) for n in (32, 64, 128, 256)}
    meshes["n = 64, graded by x ↦ x³"] = graded = fd.UnitSquareMesh(64, 64)
    graded.coordinates.dat.data[:] **= 3
    results = {name: paper_example(mesh).solve(QUIET) for name, mesh in meshes.items()}
    for nu, lower, upper, start in HARD_VARIANTS:
        problem = paper_example(fd.UnitSquareMesh(16, 16), nu, lower, upper)
        name = f"n = 16, ν = {nu:.0e}, bounds [{lower}, {upper}], u₀ = {start}"
        results[name] = problem.solve(QUIET, start=start)
    return [
        [name, f"{r.iterations} iterations, {_sweeps(r.work)} sweeps, J = {r.objective:.12f}"]
        for name, r in results.items()
    ]


def layouts() -> Rows:
    rows = []
    for cells in (32, 48):
        rf, volume = on_a_new_tape(cantilever, cells)
        limit = Constraint(volume, upper=float(volume))
        result = semismooth_newton(rf, 0, 1, QUIET, constraints=[limit])
        figures = f"J = {result.objective:.2f} in {_sweeps(result.work)} sweeps"
        rows.append([f"A cantilever of {2 * cells} × {cells} cells", figures])
    return rows


def estimates() -> Rows:
    def solver_of(problem: Any) -> SemismoothNewtonSolver:
        return SemismoothNewtonSolver(MinimizationProblem(problem.rf), QUIET)

    rows = []
    for weight in (100, 1, 0.01):
        work = semismooth_newton(on_a_new_tape(wells, 32, weight).rf, parameters=QUIET).work
        rows.append([f"A solve at n = 32, with the weight {weight}", f"{_sweeps(work)} sweeps"])
    problem = on_a_new_tape(wells)
    choice = choose_weight(solver_of(problem), problem.weight, problem.misfit, target=24.5)
    rows.append(["`choose_weight` for a target, from 1", f"{_sweeps(choice.work)} sweeps"])
    for cells in (32, 64, 256):
        (solver := solver_of(on_a_new_tape(wells, cells))).solve()
        actions = solver.posterior().work.hessian_actions
        figures = f"{actions} Hessian actions, {peak_memory():.0f} MiB with the solve"
        rows.append([f"`posterior()` at n = {cells}", figures])
    return rows


def _sweeps(work: Any) -> int:
    return work.evaluations + work.hessian_actions
