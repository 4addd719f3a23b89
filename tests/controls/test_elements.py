"""Any control that pyadjoint differentiates, and everything that is done with a result."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from judge import assert_is_a_minimum, record
from models import assert_close, entries, number, solver_for, square
from programs import a

from firedrake_bilinear import (
    InputError,
    check_tape,
    coarse_to_fine,
    export,
    plots,
    semismooth_newton,
)


def heating(u):
    V = FunctionSpace(u.function_space().mesh(), "P", 1)
    y, v, x = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    source = u[0] + u[1] if u.ufl_shape else u
    solve(a(TrialFunction(V), v) == source * v * dx, y)
    return assemble(((y - 2 * x[0]) ** 2 + 0.01 * inner(u, u)) * dx)


@pytest.mark.filterwarnings("ignore:The bounds of control")
@pytest.mark.parametrize(
    "element, bounds",
    [
        (("P", 2), (0, 3)),
        (("Q", 2), (0, 3)),
        (("KMV", 2), (0, 3)),
        (("Bernstein", 2), (0, 3)),
        (("RT", 1), (-np.inf, np.inf)),
        (("N1curl", 2), (-np.inf, np.inf)),
    ],
)
def test_an_element_from_the_solve_to_the_files(element, bounds, tmp_path):
    meshes = MeshHierarchy(UnitSquareMesh(2, 2, quadrilateral=element[0] == "Q"), 1)

    def build(mesh):
        u = Function(FunctionSpace(mesh, *element))
        return MinimizationProblem(ReducedFunctional(heating(u), Control(u)), bounds=bounds)

    assert check_tape(build(meshes[1]).reduced_functional, *bounds, model=heating)
    solver = solver_for(build(meshes[1]).reduced_functional, bounds, checkpoint=tmp_path / "run.h5")
    control = solver.solve()
    assert solver.certify().is_strict_local_minimum and solver.result.iterations <= 8
    resumed = semismooth_newton(
        build(meshes[1]).reduced_functional, *bounds, checkpoint=tmp_path / "run.h5"
    )
    assert resumed.work.evaluations == 1
    for other in (resumed, coarse_to_fine(meshes, build)):
        assert_close(other.control, control, 1e-7)
    assert plots.plot_control(resumed).collections
    export.write_vtk(resumed, tmp_path / "result.pvd")
    pause_annotation()
    assert_is_a_minimum(solver.result, heating, *bounds)


def test_it_is_said_once_that_nodes_do_not_bound_the_function(recwarn):
    def warnings_for(element, *bounds):
        recwarn.clear()
        semismooth_newton(record(heating, square(2, *element)[0]), *bounds)
        return [w for w in recwarn if "Bernstein" in str(w.message)]

    assert len(warnings_for(("P", 2), 0, 3)) == 1
    assert (
        not warnings_for(("P", 2))
        and not warnings_for(("Bernstein", 2), 0, 3)
        and not warnings_for(("P", 1), 0, 3)
    )


def test_a_control_that_is_held_may_have_any_element():
    V, x0, _ = square()
    wind, u = (
        Function(FunctionSpace(V.mesh(), "RT", 1)).interpolate(as_vector([x0, 1])),
        Function(V),
    )
    rf = ReducedFunctional(
        assemble((u - div(wind)) ** 2 * dx), [Control(wind), Control(u)], derivative_components=(1,)
    )
    result = semismooth_newton(rf, 0, 5)
    assert np.array_equal(entries(result.control[0]), entries(wind))
    assert entries(result.control[1]) == pytest.approx(1)
    with pytest.raises(InputError, match="l1_weight needs a nodal element"):
        semismooth_newton(rf, parameters={"l1_weight": 1})


@pytest.mark.parametrize("fast", [True, False])
def test_numbers_as_controls(fast, tmp_path):
    def build(mesh):
        k, c = AdjFloat(1.0), AdjFloat(0.5)
        controls = [Control(k), Control(c)]
        field = number(mesh, 0.0).assign(k * c)
        return ReducedFunctional(
            assemble((field - 6) ** 2 * dx) + (k - 2) ** 2 + (c - 4) ** 2, controls
        )

    meshes = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    assert check_tape(build(meshes[0]))
    for _ in range(2):  # the second run resumes
        solver = solver_for(
            build(meshes[0]), (0, 3), {"fast_tape": fast}, checkpoint=tmp_path / "run.h5"
        )
        found = solver.solve()
        assert all(isinstance(value, AdjFloat) for value in found) and found == pytest.approx(
            [2, 3]
        )
    assert solver.result.history[0].objective > 1 and solver.certify().is_strict_local_minimum
    assert plots.plot_control(solver.result).lines
    export.write_history(solver.result, tmp_path / "history.csv")
    nested = coarse_to_fine(
        meshes, lambda mesh: MinimizationProblem(build(mesh), bounds=[(0, 3)] * 2)
    )
    assert nested.control == pytest.approx([2, 3])


@pytest.mark.parametrize("first", ["nothing", "the part", "the whole"])
def test_a_subfunction_as_the_control(first, tmp_path):
    V, x0, x1 = square()
    pair = Function(V * V)
    if first != "nothing":
        pair.sub(0).assign(1.0) if first == "the part" else pair.assign(1.0)
    control = Control(pair.sub(0))
    pair.sub(1).interpolate(x1)
    u, w = split(pair)
    rf = ReducedFunctional(
        assemble(((u - x0 - w) ** 2 + (pair.sub(0) - x0 - x1) ** 2) * dx), control
    )
    result = semismooth_newton(rf, -5, 5, checkpoint=tmp_path / "run.h5")
    assert entries(result.control) == pytest.approx(
        entries(Function(V).interpolate(x0 + x1)), abs=1e-7
    )
    export.write_vtk(result, tmp_path / "result.pvd")


def test_a_cofunction_as_the_control():
    V, x0, _ = square()
    load, y, v = Cofunction(V.dual()), Function(V), TestFunction(V)
    solve(a(TrialFunction(V), v) == load, y)
    result = semismooth_newton(ReducedFunctional(assemble((y - x0) ** 2 * dx), Control(load)))
    assert_close(result.control, assemble(a(x0, v)), 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("place", ["flux", "values"])
def test_the_support_of_a_boundary_control_is_found(place, degree):
    def model(u):
        V = u.function_space()
        y, w, v, x = Function(V), TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
        copy = Function(V).assign(2 * u)
        if place == "flux":
            solve(a(w, v) == copy * v * ds(2), y)
        else:
            solve(a(w, v) == v * dx, y, DirichletBC(V, copy, 2))
        return assemble((y - x[1]) ** 2 * dx + 0.01 * u**2 * ds(2))

    solver = solver_for(record(model, square(6, "P", degree)[0]), (None, None))
    solver.solve()
    result = solver.result
    assert (
        sum(result.measures.values()) == pytest.approx(1)
        and entries(result.inactive).sum() == 6 * degree + 1
    )
    assert solver.certify().is_strict_local_minimum
    assert_is_a_minimum(result, model, -np.inf, np.inf)
