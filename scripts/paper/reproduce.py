"""Reproduce the paper's Tables 1 to 3, its Figure 1 and its areas, and compare with its values."""

from __future__ import annotations

import argparse
import sys
from itertools import zip_longest
from pathlib import Path

import firedrake as fd

from firedrake_bilinear import Certificate, Result
from firedrake_bilinear.plots import plot_control, plot_convergence
from firedrake_bilinear.problems.example import paper_example
from scripts.paper.values import AREAS, TABLES
from scripts.tables import cell, latex, markdown

HEADER = ["j", "J(u_j)", "paper", "difference", "δ_j", "paper", "Newton", "paper", "CG", "paper"]
TEX_HEADER = ["$j$", "$J(u_j)$", *HEADER[2:4], r"$\delta_j$", *HEADER[5:]]


def history_rows(result: Result, cells: int) -> list[list[str]]:
    rows = []
    for j, (ours, theirs) in enumerate(zip_longest(result.history, TABLES[cells])):
        J, step, newton, cg = theirs or (None,) * 4
        found = (
            (ours.objective, ours.step, ours.newton_steps, ours.cg_iterations)
            if ours
            else (None,) * 4
        )
        rows.append(
            [
                str(j),
                *(cell(value, ".16f") for value in (found[0], J)),
                cell(found[0] - J if ours and theirs else None, ".0e"),
                *(cell(value, ".1e") for value in (found[1], step)),
                *(cell(value) for value in (found[2], newton, found[3], cg)),
            ]
        )
    return rows


def write_table(
    path: Path, header: list[str], tex_header: list[str], rows: list, caption: str
) -> None:
    text = f"{caption.replace('$', '')}\n\n{markdown(header, rows)}"
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    path.with_suffix(".tex").write_text(latex(tex_header, rows, caption), encoding="utf-8")
    print(f"\n{text}")


def write_tables(results: dict[int, Result], certificate: Certificate, folder: Path) -> bool:
    """Return whether the results agree with the paper."""
    worst, steps_agree = 0.0, True
    for number, (cells, result) in enumerate(results.items(), 1):
        caption = f"Convergence history for $h = 1/{cells}$, beside the paper's Table {number}."
        write_table(
            folder / f"table{number}", HEADER, TEX_HEADER, history_rows(result, cells), caption
        )
        for j, (record, (J, step, _, _)) in enumerate(
            zip(result.history, TABLES[cells], strict=False)
        ):
            worst = max(worst, abs(record.objective - J))
            steps_agree &= j > 2 or cell(record.step, ".1e") == cell(step, ".1e")
    areas = {**results[max(results)].measures, "degenerate": certificate.degenerate_measure}
    rows = [[name, f"{areas[name]:.4f}", f"{area:.3f}"] for name, area in AREAS.items()]
    header = ["set", "area", "paper"]
    write_table(folder / "areas", header, header, rows, "Areas of the sets on the finest mesh.")
    off = max(abs(areas[name] - area) for name, area in AREAS.items())
    print(f"Largest difference from the paper: {worst:.1e} in J, {off:.4f} in an area.")
    print(f"δ₀ to δ₂ {'agree' if steps_agree else 'DO NOT agree'} with it to two digits.")
    return worst <= 1e-10 and off <= 1e-3 and steps_agree


def write_figures(results: dict[int, Result], folder: Path) -> None:
    labelled = {f"$h = 1/{cells}$": result for cells, result in results.items()}
    figures = {
        "figure1": plot_control(results[max(results)]),
        "convergence": plot_convergence(labelled),
    }
    for name, ax in figures.items():
        for suffix in ("png", "pdf"):
            ax.figure.savefig(folder / f"{name}.{suffix}", dpi=200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", choices=("tables", "figures"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = {}
    for cells in TABLES:
        print(f"\nSolving on {cells} × {cells} cells", flush=True)
        problem = paper_example(fd.UnitSquareMesh(cells, cells))
        results[cells] = problem.solve({"algorithm": "paper"})
    agrees = True
    if arguments.only != "figures":
        print("\nCertifying the finest control", flush=True)
        agrees = write_tables(results, problem.solver.certify(), arguments.output)
    if arguments.only != "tables":
        write_figures(results, arguments.output)
    print(f"The files are in {arguments.output}")
    sys.exit(0 if agrees else "The results differ from the paper's.")


if __name__ == "__main__":
    fd.PETSc.Options()["options_left"] = False  # PETSc has seen our arguments too
    main()
