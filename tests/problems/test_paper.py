"""The paper's example, its hard variants, and the problem class."""

import models
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from models import entries, factorisations

from firedrake_bilinear import (
    BilinearControlProblem,
    InputError,
    NotConvergedError,
    semismooth_newton,
)
from firedrake_bilinear.problems.example import paper_example
from scripts.paper.values import TABLES


def test_table_1():
    history = paper_example(UnitSquareMesh(128, 128)).solve({"algorithm": "paper"}).history
    assert len(history) in (4, 5)  # the last step is rounding, and may leave J as it was
    for record, (J, step, newton_steps, _) in zip(history, TABLES[128], strict=False):
        assert record.objective == pytest.approx(J, abs=1e-10)
        assert record.newton_steps == newton_steps
        if record.iteration < 3:
            assert f"{record.step:.1e}" == f"{step:.1e}"


def test_the_default_solve_of_a_users_tape_factorises_little():
    rf = models.example(128, parameters={"snes_rtol": 1e-8})
    before = factorisations()
    result = semismooth_newton(rf, -1, 1)
    assert (factorisations() - before).sum() == result.work.factorisations == 1
    assert result.work.evaluations <= 3 and result.work.hessian_actions <= 7
    assert result.objective == pytest.approx(TABLES[128][-1][0], abs=1e-10)
    assert models.stock_residual(rf, result.control, 0.05, -1, 1) <= 1e-8
    assert result.tikhonov == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("give_nu", [True, False])
@pytest.mark.parametrize(
    "nu, bounds, start, J, iterations",
    [
        (1e-5, (-1, 1), 0, 3.744067589334, 5),
        (1e-3, (-1.9, np.inf), 0, 2.275338188768, 10),
        (1e-3, (-1.9, 100), 100, 2.275338188768, 10),
        (1e-4, (-1.9, 100), 0, 1.727514806935, 12),
        (1e-6, (-1.9, 1000), 0, 1.312937551598, 35),
    ],
)
def test_hard_variants(nu, bounds, start, J, iterations, give_nu):
    rf, evaluated = models.example(16, nu, start), []
    rf.eval_cb_pre = lambda u: evaluated.append(entries(u))
    result = semismooth_newton(rf, *bounds, {"tikhonov": nu} if give_nu else None)
    assert result.objective == pytest.approx(J, abs=1e-9)
    assert result.iterations <= iterations
    assert len(evaluated) <= 2 * result.iterations
    assert bounds[0] <= np.min(evaluated) and np.max(evaluated) <= bounds[1]
    assert np.diff([record.objective for record in result.history]).max() <= 1e-12


@pytest.mark.parametrize(
    "nu, bounds, sweeps",
    [
        (0.05, (-1, 1), 9),
        (1e-5, (-1, 1), 20),
        (1e-3, (-1.9, 100), 38),
        (1e-4, (-1.9, 100), 60),
        (1e-6, (-1.9, 1000), 130),
    ],
)
def test_sweeps(nu, bounds, sweeps):
    work = semismooth_newton(models.example(16, nu), *bounds).work
    assert work.evaluations + work.hessian_actions <= sweeps


def test_counts_do_not_depend_on_the_mesh():
    graded = UnitSquareMesh(64, 64)
    graded.coordinates.dat.data[:] **= 3
    meshes = [UnitSquareMesh(n, n) for n in (32, 64, 128, 256)] + [graded]
    histories = [paper_example(mesh).solve().history for mesh in meshes]
    assert np.ptp([len(history) for history in histories]) <= 1
    for records in zip(*(history[:-1] for history in histories), strict=False):
        assert np.ptp([record.cg_iterations for record in records]) <= 2


def test_the_printed_algorithm_fails_with_its_result_so_far():
    problem = paper_example(UnitSquareMesh(16, 16), 1e-6, -1.9, 1000)
    with pytest.raises(NotConvergedError) as caught:
        problem.solve({"algorithm": "paper", "max_iterations": 15})
    assert not caught.value.result.converged and caught.value.result.history


MESHES = {
    "triangles": lambda: UnitSquareMesh(5, 5),
    "quadrilaterals": lambda: UnitSquareMesh(5, 5, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(3, 3, 3),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 2),
}


@pytest.mark.parametrize(
    "name, element",
    [("triangles", "DG0"), ("quadrilaterals", "P1"), ("tetrahedra", "P1"), ("prisms", "P1")],
)
def test_the_optimality_system_holds_with_the_papers_signs(name, element):
    mesh = MESHES[name]()
    x, dimension = SpatialCoordinate(mesh), mesh.geometric_dimension
    A = as_matrix(np.eye(dimension) + 0.4 * np.eye(dimension, k=1)) * (1 + x[0])
    problem = BilinearControlProblem(
        mesh,
        lambda x, y: y**3 + 2 * y - 8 * x[0],
        lambda x, y: (y - 3 * x[1]) ** 2 / 2,
        tikhonov=0.1,
        lower=-0.2,
        upper=np.inf,
        diffusion=A,
        flux=lambda x: x[1],
        quadrature_degree=4,
        control_element=element,
    )
    result = problem.solve()
    pause_annotation()
    u, y, phi = result.control, result.state, result.adjoint
    v, dq = TestFunction(y.function_space()), dx(degree=4)
    boundary = ds_v + ds_t + ds_b if mesh.extruded else ds
    state = (dot(grad(y), A * grad(v)) + (y**3 + 2 * y - 8 * x[0] + u * y) * v) * dq
    adjoint = dot(grad(v), A * grad(phi)) + ((3 * y**2 + 2 + u) * phi - y + 3 * x[1]) * v
    assert np.abs(entries(assemble(state - x[1] * v * boundary))).max() < 1e-11
    assert np.abs(entries(assemble(adjoint * dq))).max() < 1e-10
    product = entries(
        assemble(y * phi * TestFunction(u.function_space()) * dq)
    ) / models.lumped_mass(u)
    assert np.abs(entries(u) - np.maximum(product / 0.1, -0.2)).max() < 1e-7
    assert 0 < result.measures["lower"] < 1


def test_the_problem_leaves_the_users_tape_alone(tape):
    V, x0, _ = models.square()
    with stop_annotating():
        source = Function(V).assign(1.0)
    problem = BilinearControlProblem(
        V.mesh(), lambda x, y: 2 * y - source, lambda x, y: y**2, 0.1, -1, 1
    )
    first = problem.solve()
    assert get_working_tape() is tape and annotate_tape() and not tape.get_blocks()
    assert source.block_variable.checkpoint is None
    source.dat.data[:] = 0
    assert first.objective > 0 == problem.solve().objective


def test_data_that_break_the_papers_condition_get_a_warning():
    with pytest.warns(UserWarning, match="a₀ = 2.*α = -3"):
        paper_example(UnitSquareMesh(2, 2), lower=-3)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"tikhonov": 0}, "tikhonov must be a positive"),
        ({"lower": 2}, "lower bound is above"),
        ({"diffusion": np.eye(3)}, "diffusion has shape"),
        ({"nonlinearity": 1.0}, "as functions"),
        ({"running_cost": lambda x, y: None}, "running_cost must be"),
        ({"control_element": "P2"}, "P1.*DG0"),
    ],
)
def test_bad_data_are_refused(change, message):
    data = {"nonlinearity": lambda x, y: y, "running_cost": lambda x, y: y**2, "tikhonov": 1}
    with pytest.raises(InputError, match=message):
        BilinearControlProblem(UnitSquareMesh(2, 2), **{**data, "lower": 0, "upper": 1, **change})
