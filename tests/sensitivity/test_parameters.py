"""Each way in which a parameter can reach J. The optima are known in closed form."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from estimates import solver_of
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import entries, number

from firedrake_bilinear import AtOptimum, Constraint, InputError
from firedrake_bilinear.tape.read import boundary

pytestmark = pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")


def field(V, value=1.0):
    return Function(V, val=np.full(V.node_count, value))


# Each gives the Control of a parameter p = 1, the constraints, and a field that equals p + u.


def updated_in_place(u, V):
    parameter = Control(y := field(V))
    y += u
    return parameter, None, y


def interpolated_in_place(u, V):
    parameter = Control(y := field(V))
    return parameter, None, y.interpolate(y + u)


def an_initial_state_under_a_schedule(u, V):
    get_working_tape().enable_checkpointing(Revolve(4, 2))
    parameter, new, v = Control(y := field(V)), Function(V), TestFunction(V)
    for _ in steps(4):
        solve((new - y - u / 4) * v * dx == 0, new)
        y.assign(new)
    return parameter, None, y


def a_dirichlet_value(u, V):
    parameter, y, v = Control(p := AdjFloat(1.0)), Function(V), TestFunction(V)
    solve(y.dx(0) * v.dx(0) * dx == 0, y, DirichletBC(V, 1.0 * p, 1))
    return parameter, None, y + u


def computed_by_the_tape(u, V):
    return Control(p := Function(V).assign(1.0)), None, p + u


def problem(way, **settings):
    V = FunctionSpace(UnitIntervalMesh(8), "P", 1)
    control = Control(u := field(V, 0.3))
    parameter, constraints, y = way(u, V)
    rf = ReducedFunctional(assemble((y**2 + u**2) * dx), control)
    return solver_of(rf, None, constraints, **settings), parameter


def slope(optimum):
    return float(d) if isinstance(d := optimum.derivative(), float) else entries(d).sum()


@pytest.mark.parametrize("solves_first", [False, True])
@pytest.mark.parametrize(
    "way",
    [
        updated_in_place,
        interpolated_in_place,
        an_initial_state_under_a_schedule,
        a_dirichlet_value,
        computed_by_the_tape,
    ],
)
def test_the_optimum_follows_it(way, solves_first):
    solver, parameter = problem(way)
    if solves_first:
        solver.solve()
    optimum = AtOptimum(solver, parameter)
    assert [slope(optimum), optimum(3.0), slope(optimum)] == pytest.approx([1, 4.5, 3])


@pytest.mark.parametrize("fast_tape", [True, False])
def test_a_replay_of_the_users_does_not_set_it_back(fast_tape):
    solver, parameter = problem(computed_by_the_tape, fast_tape=fast_tape)
    AtOptimum(solver, parameter)(3.0)
    solver.problem.reduced_functional(solver.result.control)
    assert entries(solver.solve()) == pytest.approx(-1.5)
    parameter.update(field(parameter.control.function_space(), 1.0))
    assert entries(solver.solve()) == pytest.approx(-0.5)


def test_a_limit_is_arithmetic_on_it():
    u, p = Function(FunctionSpace(UnitIntervalMesh(8), "P", 1)), AdjFloat(0.5)
    rf = ReducedFunctional(assemble((u - 3) ** 2 * dx), Control(u))
    solver = solver_of(rf, None, Constraint(assemble(u * dx), upper=2 * p))
    optimum = AtOptimum(solver, Control(p))
    assert [slope(optimum), optimum(1.0)] == pytest.approx([-8, 1])


def test_it_moves_the_mesh():
    mesh = UnitIntervalMesh(8)
    W, x = mesh.coordinates.function_space(), entries(mesh.coordinates)
    parameter, u = Control(p := Function(W, val=0.1 * x)), Function(FunctionSpace(mesh, "P", 1))
    mesh.coordinates.assign(mesh.coordinates + p)
    rf = ReducedFunctional(assemble(((u - 1) ** 2 + u**2) * dx), Control(u))
    optimum = AtOptimum(solver_of(rf), parameter)
    assert [optimum(Function(W, val=t * x)) for t in (0.5, 0.1)] == pytest.approx([0.75, 0.55])


def test_a_result_that_was_changed_by_hand_cannot_follow_it():
    def by_hand(u, V):
        parameter, y = Control(p := number(V.mesh(), 1.0)), Function(V)
        y.interpolate(p * SpatialCoordinate(V.mesh())[0]).dat.data[0] = 5
        return parameter, None, y + u

    with pytest.raises(InputError, match="cannot repeat"):
        AtOptimum(*problem(by_hand))


def test_a_solve_that_has_not_followed_it_is_refused(monkeypatch):
    optimum, number_of = AtOptimum(*problem(a_dirichlet_value)), boundary.boundary_number
    monkeypatch.setattr(boundary, "boundary_number", lambda bc: number_of(bc) and None)
    with pytest.raises(InputError, match="has not followed"):
        optimum(3.0)
