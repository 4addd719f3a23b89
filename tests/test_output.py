"""Progress lines, options, figures and files."""

import csv
import json
import os
import sys

import matplotlib.pyplot as plt
import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from models import entries, run
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from firedrake_bilinear import InputError, export, plots, semismooth_newton
from firedrake_bilinear.__main__ import main
from firedrake_bilinear.problems.example import paper_example


@pytest.fixture
def result():
    return paper_example(UnitSquareMesh(8, 8)).solve({"quiet": True})


def test_one_line_an_iteration_unless_quiet(capsys):
    result = semismooth_newton(models.example(), -1, 1)
    lines = capsys.readouterr().out.splitlines()[1:-1]
    assert [float(line.split()[1]) for line in lines] == [r.objective for r in result.history]
    semismooth_newton(models.example(), -1, 1, {"quiet": True})
    assert not capsys.readouterr().out
    assert str(result).startswith("Converged") and len(str(result).splitlines()) < 10


def test_options_override_parameters_under_a_prefix():
    options = PETSc.Options("design_")
    given = {"tolerance": 0.1, "tikhonov": 0.05, "quiet": None, "ksp_type": "cg"}
    try:
        for name, value in given.items():
            options[name] = value
        result = semismooth_newton(
            models.example(), -1, 1, {"tolerance": 1e-9}, options_prefix="design"
        )
        assert result.iterations == 1 and result.tikhonov == 0.05
        options["max_iteration"] = given["max_iteration"] = 3
        with pytest.raises(InputError, match="Did you mean 'max_iterations'"):
            semismooth_newton(models.example(), options_prefix="design")
    finally:
        for name in given:
            del options[name]


def test_log_events_are_recorded():
    event = PETSc.Log.Event("BilinearHessian")
    before = event.getPerfInfo()["count"]
    result = semismooth_newton(models.example(), -1, 1)
    assert event.getPerfInfo()["count"] - before == result.work.hessian_actions > 0


def test_figures_in_2d(result, tape):
    figure, axes = plt.subplots(1, 4)
    drawers = (plots.plot_control, plots.plot_state, plots.plot_adjoint, plots.plot_convergence)
    assert all(draw(result, ax=ax) is ax for draw, ax in zip(drawers, axes, strict=True))
    figure.canvas.draw()
    assert [text.get_text() for text in axes[0].get_legend().texts] == [
        "at upper bound",
        "at lower bound",
    ]
    assert axes[1].collections[0].get_array().max() == pytest.approx(entries(result.state).max())
    assert list(axes[3].lines[0].get_ydata()) == [record.residual for record in result.history]
    assert len(plots.plot_convergence({"a": result, "b": result}).get_legend().texts) == 2
    assert not tape.get_blocks()


def test_figures_of_other_controls():
    line = plots.plot_control(paper_example(UnitIntervalMesh(16)).solve())
    assert line.get_ylabel() == "$u$" and line.get_legend().texts
    numbers = semismooth_newton(models.parameters(), 0.1, 1.5)
    assert list(plots.plot_control(numbers).lines[0].get_ydata()) == list(entries(numbers.control))
    for model in (models.mixed_control, models.stokes):
        assert plots.plot_control(semismooth_newton(model(), -0.2, 0.2), part=1).collections
    with pytest.raises(InputError, match="write_vtk"):
        plots.plot_control(paper_example(UnitCubeMesh(2, 2, 2)).solve())


def test_the_history_round_trips(result, tmp_path):
    objectives = [record.objective for record in result.history]
    export.write_history(result, tmp_path / "h.csv")
    export.write_history(result, tmp_path / "h.json")
    with open(tmp_path / "h.csv") as file:
        assert [float(row["objective"]) for row in csv.DictReader(file)] == objectives
    stored = json.loads((tmp_path / "h.json").read_text())
    assert [row["objective"] for row in stored["history"]] == objectives and stored["converged"]
    with pytest.raises(InputError, match=".csv or .json"):
        export.write_history(result, tmp_path / "h.txt")


def test_paraview_output(tmp_path):
    result = paper_example(UnitCubeMesh(2, 2, 2)).solve()
    export.write_vtk(result, tmp_path / "cube.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    for name in ("control", "state", "inactive"):
        stored = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name))
        assert np.allclose(stored, entries(getattr(result, name)))
    export.write_vtk(semismooth_newton(models.parameters(), 0.1, 1.5), tmp_path / "numbers.pvd")
    assert (tmp_path / "numbers.pvd").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ["--cells", "0"],
        ["--cells", "many"],
        ["--cell-size"],
        ["--tikhonov", "-1"],
        ["--output", __file__],
    ],
)
def test_a_wrong_argument_gets_one_line(arguments, capsys):
    with pytest.raises(SystemExit) as caught:
        main(["--cells", "2", *arguments])
    assert caught.value.code == 2 and len(capsys.readouterr().err.splitlines()) == 1


def test_a_first_run_says_that_it_compiles(tmp_path):
    script = (
        "from firedrake import *; from firedrake_bilinear import semismooth_newton\n"
        "u = Function(FunctionSpace(UnitIntervalMesh(4), 'P', 1))\n"
        "semismooth_newton(lambda u: assemble((u - 1) ** 2 * dx), start=u)"
    )
    cold = {**os.environ, "PYOP2_CACHE_DIR": str(tmp_path / "kernels")}
    first, second = (run(sys.executable, "-c", script, env=cold).stdout for _ in range(2))
    assert first.count("Compiling kernels") == 1
    assert "Converged" in second and "Compiling" not in second
