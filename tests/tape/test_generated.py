"""Random programs, composed of the operations that tapes record badly.

Each is right in value, gradient and Hessian action, or refused with its cause. A long run:
``GENERATED_PROGRAMS=2000 pytest tests/tape/test_generated.py``.
"""

import os
import re
import warnings
from contextlib import suppress
from functools import cache

from firedrake import *
from firedrake.adjoint import *
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from judge import assert_is_the_model, record, steps
from models import TIGHT, number, smooth
from programs import a

from firedrake_bilinear import FastReducedFunctional, InputError

LUMPED = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}


class Workbench:
    """Three fields, a Constant and a boundary condition, which every operation shares."""

    def __init__(self, u):
        self.V = V = u.function_space()
        self.w, self.v = TrialFunction(V), TestFunction(V)
        self.fields = [Function(V).assign(u), Function(V), Function(V).assign(0.3)]
        self.k, self.t, self.mean = Constant(1.0), number(V.mesh(), 0.0), Constant(0.0)
        self.bc = DirichletBC(V, 0.5, 1)
        self.k.assign(0.5)

    def assign(self, y, f, g):
        y.assign(self.k * f - 0.5 * g)

    def copy(self, y, f, g):
        y.assign(f)

    def add_in_place(self, y, f, g):
        y += 0.5 * f

    def scale_in_place(self, y, f, g):
        y *= 0.8

    def interpolate(self, y, f, g):
        y.interpolate(sin(f) + 0.5)

    def through_cells(self, y, f, g):
        y.interpolate(Function(FunctionSpace(self.V.mesh(), "DG", 0)).interpolate(f))

    def through_a_mixed_function(self, y, f, g):
        pair = Function(self.V * self.V)
        pair.sub(0).assign(f)
        pair.sub(1).assign(g)
        y.assign(pair.sub(0) - pair.sub(1))

    def solve(self, y, f, g):
        solve(a(self.w, self.v) == self.k * f * self.v * dx, y, self.bc)

    def solve_with_a_load(self, y, f, g):
        solve(a(self.w, self.v) == self.k * f * self.v * dx + assemble(g * self.v * dx), y)

    def solve_with_boundary_values(self, y, f, g):
        values = Function(self.V).assign(g)
        solve(
            a(self.w, self.v) == self.k * f * self.v * dx,
            y,
            DirichletBC(self.V, 0.5 * values + self.t, 1),
        )

    def solver_object(self, y, f, g):
        problem = LinearVariationalProblem(a(self.w, self.v), self.k * f * self.v * dx, y, self.bc)
        LinearVariationalSolver(problem).solve()

    def lumped(self, y, f, g):
        solve(self.w * self.v * dx == self.k * f * self.v * dx, y, solver_parameters=LUMPED)

    def nonlinear(self, y, f, g):
        source = Function(self.V).assign(f)
        solve(a(y, self.v) + (y**3 - source) * self.v * dx == 0, y, solver_parameters=TIGHT)

    def subtract_the_mean(self, y, f, g):
        self.mean.assign(assemble(f * dx))
        y.interpolate(g - self.mean)

    def advance_the_constant(self, y, f, g):
        self.k.assign(float(self.k) + 0.1)

    def advance_the_time(self, y, f, g):
        self.t.assign(float(self.t) + 0.1)

    def set_the_boundary_value(self, y, f, g):
        self.bc.set_value(float(self.t) + float(self.k))


OPERATIONS = [name for name in vars(Workbench) if not name.startswith("_")]
FIELD = st.integers(0, 2)
#: What a refusal must name, and the operation that can bring it about.
CAUSES = {"set_value": "set_the_boundary_value", "first value": "advance_the_time"}


@cache
def space():
    return FunctionSpace(UnitSquareMesh(3, 3), "P", 1)


@seed(int(os.environ.get("GENERATED_SEED", 0)))
@settings(
    max_examples=int(os.environ.get("GENERATED_PROGRAMS", 40)),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    lines=st.lists(
        st.tuples(st.sampled_from(OPERATIONS), FIELD, FIELD, FIELD), min_size=2, max_size=6
    ),
    repeats=st.integers(1, 2),
    start=st.sampled_from([0.0, 0.5]),
    history=st.sampled_from(["new", "new", "replayed"]),
)
def test_a_program_is_right_or_refused_with_its_cause(lines, repeats, start, history):
    def model(u):
        bench = Workbench(u)
        for _ in steps(repeats):
            for name, *fields in lines:
                getattr(bench, name)(*(bench.fields[i] for i in fields))
        return sum(assemble((y - 1) ** 2 * dx) for y in (*bench.fields, u))

    V = space()
    V.mesh().create_block_variable()
    rf = record(model, V, start)
    if history == "replayed":
        with suppress(TypeError, ValueError, AttributeError, ConvergenceError):
            rf(smooth(rf, 0.9, 2))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "The tape does not|A DirichletBC|The number")
            FastReducedFunctional(rf)
    except InputError as error:
        names = {name for name, *_ in lines}
        is_explained = any(re.search(c, str(error)) and n in names for c, n in CAUSES.items())
        assert is_explained or history == "replayed", error
        return
    if any(re.match("The tape does not|A DirichletBC", str(w.message)) for w in caught):
        assert history == "replayed" or "set_the_boundary_value" in {name for name, *_ in lines}
    else:
        with warnings.catch_warnings(action="ignore"):
            assert_is_the_model(rf, model, 1e-6)
