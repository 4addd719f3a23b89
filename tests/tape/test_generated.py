"""Random programs, composed of the operations that tapes record badly.

Each is right in value, gradient and Hessian action, or refused or in doubt for a cause that it has.
A long run: ``GENERATED_PROGRAMS=2000 pytest -n 2 tests/tape/test_generated.py``.
"""

import os
import random
import re
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import TIGHT, number
from programs import a

from firedrake_bilinear import (
    Constraint,
    InputError,
    NotConvergedError,
    SemismoothNewtonSolver,
    semismooth_newton,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LUMPED = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}


class Workbench:
    """Three fields, some numbers and a boundary condition, which every operation shares."""

    def __init__(self, u, gain, tapes_data):
        self.gain, self.constraints, self.excess = gain, [], 0.0
        self.V = V = u.function_space()
        self.w, self.v = TrialFunction(V), TestFunction(V)
        self.fields = [Function(V).assign(u), Function(V), Function(V)]
        self.fields[2].assign(0.3, annotate=tapes_data)
        self.k, self.t, self.mean = Constant(1.0), number(V.mesh(), 0.0), Constant(0.0)
        self.bc = DirichletBC(V, 0.5, 1)
        self.k.assign(0.5, annotate=tapes_data)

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

    def scale_by_the_number(self, y, f, g):
        y.interpolate(number(self.V.mesh(), 0.0).assign(self.gain) * f)

    def number_as_boundary_value(self, y, f, g):
        bc = DirichletBC(self.V, 0.5 * self.gain, 2)
        solve(a(self.w, self.v) == self.k * f * self.v * dx, y, bc)

    def number_in_a_form(self, y, f, g):
        y.assign(f + self.gain * g)

    def limit_by_the_constant(self, y, f, g):
        self._limit(f, self.k)

    def limit_by_a_field(self, y, f, g):
        self._limit(f, g)

    def limit_by_an_expression(self, y, f, g):
        self._limit(f, self.k * g**2 + self.t)

    def limit_an_integral_by_the_number(self, y, f, g):
        self._limit(assemble(f**2 * dx), self.gain)

    def _limit(self, quantity, upper):
        """``excess`` sums the integrals of what each quantity has over its limit."""
        self.constraints.append(Constraint(quantity, upper=upper))
        with stop_annotating():
            gap = quantity - upper
            is_number = isinstance(quantity, float)
            self.excess += (
                float(gap) if is_number else assemble(Function(self.V).interpolate(gap) * dx)
            )


OPERATIONS = [name for name in vars(Workbench) if not name.startswith("_")]
HISTORIES = ["new", "new", "replayed", "scheduled", "optimised", "function"]
#: What a refusal or a doubt may name, and the operations or the history that can bring it about.
CAUSES = {
    "set_value|has had several values|in a DirichletBC changed": {"set_the_boundary_value"},
    "first value": {"advance_the_time", "optimised"},
    "enters as a plain float": {"number_in_a_form"},
    "optimize_tape|changed after|has no use on the tape": {"optimised"},
    "does not reproduce": {"set_the_boundary_value", "optimised"},
    "before it had saved it": {"interpolate"},
}
#: The operations whose dependencies the tape does not list. Without them, pruning is harmless.
UNLISTED = "mean|boundary_value|mixed|load|advance|limit|lumped"
#: These say what is so, and leave the tape right.
REMARKS = "not on the functional's tape|only a first guess|enters no Function|not depend on control"


@cache
def space():
    return FunctionSpace(UnitSquareMesh(3, 3), "P", 1)


class Program:
    def __init__(self, seed):
        draw = random.Random(seed)
        self.lines = [
            (draw.choice(OPERATIONS), *draw.choices(range(3), k=3))
            for _ in range(draw.randint(2, 6))
        ]
        self.history, self.is_real = draw.choice(HISTORIES), draw.random() < 0.5
        self.repeats = draw.randint(1, 2) + (self.history == "scheduled")
        self.start = draw.choice([0.0, 0.5]), draw.choice([0.7310585786, 1.0])
        self.tapes_data = self.history != "optimised" or draw.random() < 0.2
        self.traits = {self.history, *(name for name, *_ in self.lines)}

    def __repr__(self):
        return repr(vars(self))

    def controls(self, values, gain):
        u = Function(space())
        u.dat.data[:] = values
        return [u, number(space().mesh(), gain) if self.is_real else AdjFloat(gain)]

    def run(self, controls):
        u, gain = controls
        bench = Workbench(u, assemble(gain * dx) if self.is_real else gain, self.tapes_data)
        for _ in steps(self.repeats):
            for name, *fields in self.lines:
                getattr(bench, name)(*(bench.fields[i] for i in fields))
        return assemble(sum((y - 1) ** 2 for y in (*bench.fields, u)) * dx) + bench.gain**2, bench

    def model(self, controls):
        J, bench = self.run(controls)
        return J, bench.constraints

    def lagrangian(self, point):
        J, bench = self.run(self.controls(point[:-1], point[-1]))
        return J + bench.excess

    def problem(self):
        if self.history == "scheduled":
            get_working_tape().enable_checkpointing(Revolve(self.repeats, 1))
        with stop_annotating():
            start = self.controls(*self.start)
        controls = [Control(value) for value in start]
        J, constraints = self.model(start)
        pause_annotation()
        rf = ReducedFunctional(J, controls)
        if self.history == "optimised":
            rf.optimize_tape()
        elif self.history == "replayed":
            with suppress(TypeError, ValueError, AttributeError, ConvergenceError):
                rf(self.controls(0.9, 0.6))
        return MinimizationProblem(rf, constraints=constraints or None)

    def explains(self, message):
        return any(re.search(words, message) and self.traits & own for words, own in CAUSES.items())


def on_the_tape(solver, point, direction):
    """The value, slope and curvature of J plus the integrals of all excesses."""
    taped = solver.taped
    with taped.in_use():
        objective = taped.objective(taped.start_and_box()[1])
        value = objective.value(point)
        if taped.constraints:
            limits = objective.limits
            objective.multipliers = 1.0 * limits.is_limited
            value += limits.space.dot(
                objective.multipliers, objective.values - limits.nearest(objective.values)
            )
        slope = taped.space.dot(objective.gradient(), direction)
        return value, slope, taped.space.dot(objective.hessian(direction), direction)


def check_the_tape(program):
    solver = SemismoothNewtonSolver(program.problem())
    doubts = solver.taped.findings.all_doubts
    serious = [doubt for doubt in doubts if not re.search(REMARKS, doubt)]
    assert all(map(program.explains, serious)), (serious, program)
    if not any(re.search(UNLISTED, name) for name in program.traits):
        serious = [doubt for doubt in serious if "optimize_tape" not in doubt]
    # UFL leaves no trace of a factor of one.
    if serious or ("number_in_a_form" in program.traits and (doubts or program.start[1] == 1)):
        return "in doubt"
    size = space().dim() + 1
    point, direction, h = 0.7 + 0.3 * np.sin(np.arange(size)), 0.3 * np.cos(np.arange(size)), 0.02
    L = [program.lagrangian(point + k * h * direction) for k in range(-2, 3)]
    slope, curvature = np.dot([1, -8, 0, 8, -1], L) / 12, np.dot([-1, 16, -30, 16, -1], L) / 12
    found, size = on_the_tape(solver, point, direction), 1 + abs(L[2])
    assert found[0] == pytest.approx(L[2], abs=1e-6 * size), program
    assert found[1] == pytest.approx(slope / h, abs=1e-5 * size), program
    assert found[2] == pytest.approx(curvature / h**2, abs=1e-3 * size), program
    return "right"


def check_the_function(program):
    """After one step, it is verified unless it freezes a number."""
    pause_annotation()
    start = program.controls(*program.start)
    try:
        result = semismooth_newton(
            program.model, -1, 2, start=start, callback=lambda r: r.iterations == 1
        )
    except NotConvergedError as error:
        result = error.result
    assert result.verified or "number_in_a_form" in program.traits, (result.reason, program)
    if result.verified:
        assert result.objective == pytest.approx(program.model(result.control)[0], rel=1e-6), (
            program
        )
    return "verified" if result.verified else "not verified"


FIRST, COUNT = (
    int(os.environ.get(f"GENERATED_{k}", n)) for k, n in [("SEED", 0), ("PROGRAMS", 40)]
)


#: Seeds that a long run has found hard.
HARD = {380, 1662, 2265, 2734, 2961, 5365, 5649}


@pytest.mark.parametrize("seed", sorted({*range(FIRST, FIRST + COUNT), *HARD}))
def test_a_program_is_right_or_flagged_with_its_cause(seed, record_property):
    program = Program(seed)
    space().mesh().create_block_variable()
    try:
        check = check_the_function if program.history == "function" else check_the_tape
        record_property("outcome", f"{program.history}: {check(program)}")
    except InputError as error:
        record_property("outcome", f"{program.history}: refused, {str(error)[:30]}")
        assert program.explains(str(error)) or re.search(REMARKS, str(error)), (error, program)
