"""The paper's example on large meshes. Each job first loads its kernels on a small one."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake.adjoint import MinimizationProblem

from firedrake_bilinear import coarse_to_fine, semismooth_newton
from firedrake_bilinear.problems.example import paper_example
from scripts.benchmark.cases import bilinear
from scripts.benchmark.cases.taping import on_a_new_tape
from scripts.benchmark.processes import in_a_process

from .measures import QUIET, Rows, peak_memory, timed

#: Seconds, and the peak memory.
Cost = tuple[float, float]


def plane(cells: int = 512) -> Rows:
    unit, least = in_a_process(replay, cells)
    seconds, memory = in_a_process(on_a_tape, cells)
    from_data, from_tapes = (in_a_process(by_levels, cells, tapes)[0] for tapes in (False, True))
    return [
        [f"One forward solve at n = {cells}", f"{unit:.1f} s, {least:.0f} MiB"],
        ["The solve from its tape", f"{seconds / unit:.2f} forward solves, {memory:.0f} MiB"],
        ["Coarse to fine, `BilinearControlProblem`", f"{from_data / unit:.2f} forward solves"],
        [
            "The same from a function that tapes the model",
            f"{from_tapes / unit:.2f} forward solves",
        ],
    ]


def cube() -> Rows:
    rows = []
    for cells in (46, 99):
        print(f"  n = {cells}", flush=True)
        one, two = (in_a_process(in_a_cube, cells, ranks=ranks) for ranks in (1, 2))
        figures = f"{one[0]:.0f} s, {one[1]:.0f} MiB; on two ranks {two[0]:.0f} s, {two[1]:.0f} MiB"
        rows.append([f"3D, {(cells + 1) ** 3:,} unknowns", figures])
    return rows


def replay(cells: int) -> Cost:
    for size in (4, cells):
        rf = on_a_new_tape(bilinear.square, size).rf
        seconds, _ = timed(rf, rf.controls[0].control)
    return seconds, peak_memory()


def on_a_tape(cells: int) -> Cost:
    for size in (4, cells):
        seconds, _ = timed(semismooth_newton, *on_a_new_tape(bilinear.square, size)[:3], QUIET)
    return seconds, peak_memory()


def by_levels(cells: int, tapes: bool) -> Cost:
    def taped(mesh: Any) -> Any:
        return MinimizationProblem(bilinear.stationary(mesh).rf, bounds=(-1, 1))

    for size, levels in ((4, 1), (cells // 16, 4)):
        meshes = fd.MeshHierarchy(fd.UnitSquareMesh(size, size), levels)
        seconds, _ = timed(coarse_to_fine, meshes, taped if tapes else paper_example, QUIET)
    return seconds, peak_memory()


def in_a_cube(cells: int) -> Cost:
    for size in (4, cells):
        mesh = fd.UnitCubeMesh(size, size, size)
        seconds, _ = timed(lambda mesh: paper_example(mesh).solve(QUIET), mesh)
    return seconds, peak_memory()
