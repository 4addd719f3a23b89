"""Every feature goes with every other. The judge is SLSQP, on the same model in dense matrices."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
import scipy.optimize
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import cube, entries

from firedrake_bilinear import CheckpointError, Constraint, coarse_to_fine, semismooth_newton

#: For each feature, what a result shows of it.
FEATURES = {
    "l1": lambda result: result.measures["zero"] > 0,
    "constraints": lambda result: np.any(entries(result.constraint_active[0])),
    "metric": lambda result: "given" in result.metric,
    "schedule": lambda result: "schedule" in result.tape or "snapshot" in result.tape,
    "levels": lambda result: result.history[0].objective < 1.1 * result.objective,
    "resuming": lambda result: result.iterations > 1,
    "certificate": lambda result: result.certificate.is_strict_local_minimum,
    "differences": lambda result: "differences" in result.tape,
    "ensemble": lambda result: COMM_WORLD.size == 2,
}
CELLS, STEPS, BOUNDS, NU, GAMMA, CEILING, BUDGET = 8, 3, (-1.0, 1.2), 0.02, 0.1, 0.9, 0.5


def record(mesh, features, ensemble=None, is_shared=True):
    """Heating by u + u³/8, which is mild enough for one minimum.

    Member m wants the temperature (2 + m) x − 0.7. The first member limits the last temperature,
    and the last one the mean of u².
    """
    member, members = (ensemble.ensemble_rank, 2) if ensemble else (0, 1)
    V, (x,) = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
    u, y, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    if "schedule" in features:
        get_working_tape().enable_checkpointing(Revolve(STEPS, 1))
    control, effort = Control(u), assemble(u**2 * dx)
    cubed = cube(u) if "differences" in features else Function(V).interpolate(u**3)
    J = NU * effort
    for _ in steps(STEPS):
        load = (y + (u + cubed / 8) / STEPS) * v * dx
        solve((w * v + 0.01 * w.dx(0) * v.dx(0)) * dx == load, new := Function(V))
        y.assign(new)
        J += assemble((y - Constant(2 + member) * x + 0.7) ** 2 * dx)
    constraints = []
    if "constraints" in features:
        constraints += [Constraint(y, upper=CEILING)] * (member == 0)
        constraints += [Constraint(effort, upper=BUDGET)] * (member == members - 1)
    if ensemble:
        rf = EnsembleReducedFunctional(J, control, ensemble, scatter_control=is_shared)
    else:
        rf = ReducedFunctional(J, control)
    return MinimizationProblem(rf, bounds=[BOUNDS], constraints=constraints or None)


@cache
def expected(members, has_l1, has_ceiling, has_budget):
    """The cost and the control, from the left end to the right."""
    x, ends = np.linspace(0, 1, CELLS + 1), np.r_[1, [2] * (CELLS - 1), 1]
    beside = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
    M, K = (2 * np.diag(ends) + beside) / (6 * CELLS), (np.diag(ends) - beside) * CELLS
    advance = np.linalg.solve(M + 0.01 * K, M)

    def control(parts):
        return parts[: CELLS + 1] - parts[CELLS + 1 :]

    def states(parts):
        u, y = control(parts), 0
        return [y := advance @ (y + (u + u**3 / 8) / STEPS) for _ in range(STEPS)]

    def effort(parts):
        return control(parts) @ M @ control(parts)

    def cost(parts):
        gaps = [y - (2 + member) * x + 0.7 for y in states(parts) for member in members]
        l1 = has_l1 * GAMMA * np.tile(M.sum(axis=1), 2) @ parts
        return sum(gap @ M @ gap for gap in gaps) + len(members) * NU * effort(parts) + l1

    limits = [lambda parts: CEILING - states(parts)[-1]] * has_ceiling
    limits += [lambda parts: BUDGET - effort(parts)] * has_budget
    found = scipy.optimize.minimize(
        cost,
        np.zeros(2 * CELLS + 2),
        method="SLSQP",
        jac="3-point",
        bounds=[(0, BOUNDS[1])] * (CELLS + 1) + [(0, -BOUNDS[0])] * (CELLS + 1),
        constraints=[{"type": "ineq", "fun": limit} for limit in limits],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.fun, control(found.x)


def solved(features, path=None, last=None, is_shared=True):
    """With a ``path`` it keeps a checkpoint, and stops after the iteration ``last``."""
    ensemble = Ensemble(COMM_WORLD, 1) if "ensemble" in features else None
    comm = ensemble.comm if ensemble else COMM_WORLD
    with stop_annotating():
        meshes = MeshHierarchy(UnitIntervalMesh(CELLS // 2, comm=comm), 1)

    def metric(mesh):
        V = FunctionSpace(mesh, "P", 1)
        return (
            TrialFunction(V) * TestFunction(V)
            + 1e-3 * TrialFunction(V).dx(0) * TestFunction(V).dx(0)
        ) * dx

    def stop(result):
        return result.iterations == last and result.control.function_space().mesh() is meshes[-1]

    def build(mesh):
        return record(mesh, features, ensemble, is_shared)

    parameters = {"l1_weight": GAMMA * ("l1" in features), "certify": "certificate" in features}
    options = {"checkpoint": path, "callback": stop}
    if "levels" in features:
        given = metric if "metric" in features else None
        return coarse_to_fine(meshes, build, parameters, metric=given, **options)
    with set_working_tape(Tape()):
        problem = build(meshes[-1])
    given = metric(meshes[-1]) if "metric" in features else None
    options.update(metric=given, constraints=problem.constraints)
    return semismooth_newton(problem.reduced_functional, *BOUNDS, parameters, **options)


def from_left_to_right(control):
    return entries(control)[np.argsort(entries(control.function_space().mesh().coordinates))]


def assert_same_path(resumed, whole):
    objectives = [[record.objective for record in run.history] for run in (resumed, whole)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


@pytest.mark.parametrize(
    "features",
    [
        pytest.param(
            pair, id="-".join(pair), marks=[pytest.mark.parallel(2)] * ("ensemble" in pair)
        )
        for pair in combinations(FEATURES, 2)
    ],
)
def test_a_pair_of_features(features, tmp_path):
    result = solved(features)
    if "resuming" in features:
        path = COMM_WORLD.bcast(tmp_path / "run.h5")
        assert not solved(features, path, last=1).converged
        whole, result = result, solved(features, path)
        assert_same_path(result, whole)
        assert result.work.evaluations < whole.work.evaluations
    members, is_limited = (0, 1) if "ensemble" in features else (0,), "constraints" in features
    J, control = expected(members, "l1" in features, is_limited, is_limited)
    assert result.converged and result.objective == pytest.approx(J, rel=1e-7)
    assert from_left_to_right(result.control) == pytest.approx(control, abs=1e-5)
    assert all(FEATURES[name](result) for name in features if COMM_WORLD.rank == 0)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_shared", [True, False])
def test_members_resume_with_their_own_multipliers_and_controls(is_shared, tmp_path):
    features, path = ("ensemble", "constraints", "certificate"), COMM_WORLD.bcast(tmp_path / "a.h5")
    solved(features, path, last=2, is_shared=is_shared)
    result = solved(features, path, is_shared=is_shared)
    assert_same_path(result, solved(features, is_shared=is_shared))
    member = COMM_WORLD.rank
    own = ((0, 1), False, True, True) if is_shared else ((member,), False, not member, bool(member))
    assert from_left_to_right(result.control) == pytest.approx(expected(*own)[1], abs=1e-5)
    assert result.certificate.is_strict_local_minimum and len(result.constraint_values) == 1
    if not is_shared:
        COMM_WORLD.barrier()
        if member:
            path.with_name("a.member1.h5").unlink()
        with pytest.raises(CheckpointError, match="lacks the file of a member"):
            solved(features, path, is_shared=False)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_external", [False, True])
def test_a_constraint_of_one_member_binds_all(is_external):
    ensemble = Ensemble(COMM_WORLD, 1)
    u = Function(FunctionSpace(UnitIntervalMesh(CELLS, comm=ensemble.comm), "P", 1))
    control, member = Control(u), ensemble.ensemble_rank

    def model(u):
        J = assemble((u - Constant(member + 1)) ** 2 * dx)
        return J, [Constraint(assemble(u**2 * dx), upper=1.0)] * (member and not is_external)

    J, constraints = model(u)
    rf = EnsembleReducedFunctional(J, control, ensemble)
    pause_annotation()
    constraints += [UFLInequalityConstraint((1 - u**2) * dx, control)] * (member and is_external)
    result = semismooth_newton(rf, constraints=constraints, model=model)
    assert result.verified and entries(result.control) == pytest.approx(1, abs=1e-7)
    assert np.abs(result.constraint_multipliers) == pytest.approx([1.0] * member)
