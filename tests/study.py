"""The judge of a constrained solve: the KKT conditions, from differences of the untaped program."""

import numpy as np
import pytest
import ufl
from firedrake import *
from firedrake.adjoint import *
from judge import steps
from models import entries
from programs import parts
from scipy.optimize import nnls

from firedrake_bilinear import Constraint, semismooth_newton


def flat(*items):
    return np.concatenate([entries(q) if isinstance(q, Function) else [float(q)] for q in items])


def field(value=0.0, n=3, element=("P", 1)):
    return Function(FunctionSpace(UnitSquareMesh(n, n), *element)).assign(value, annotate=False)


def steady(source):
    V, y, w, v, x = parts(source)
    solve((Constant(0.1) * inner(grad(w), grad(v)) + w * v) * dx == source * v * dx, y)
    return y


def heat(sources):
    """The state after each step, with one source for each."""
    V, y, w, v, x = parts(sources[0])
    old = Function(V)
    for step in steps(len(sources)):
        solve((w * v + inner(grad(w), grad(v)) / 50) * dx == (old + sources[step] / 4) * v * dx, y)
        old.assign(y)
        yield step, y


class Study:
    """``program(limit, *controls)`` returns J, and calls ``limit`` as a user calls Constraint."""

    def __init__(self, program, *start, bounds=(None, None), schedule=None):
        pause_annotation()
        self.program, self.start, self.bounds = program, start, bounds
        set_working_tape(tape := Tape())
        own = self._controls(flat(*start))
        continue_annotation()
        if schedule:
            tape.enable_checkpointing(schedule)
        controls = [Control(u) for u in own]
        J, self.constraints = self.model(own)
        self.rf = ReducedFunctional(J, controls)
        pause_annotation()

    def model(self, controls):
        made = []
        return self.program(lambda *a, **k: made.append(Constraint(*a, **k)), *controls), made

    def solve(self, parameters=None, **options):
        constraints = self.constraints or None
        return semismooth_newton(
            self.rf, *self.bounds, parameters, constraints=constraints, **options
        )

    def solve_function(self):
        return semismooth_newton(self.model, *self.bounds, start=list(self.start))

    def rerun(self, values):
        """J, and then the amount by which each entry exceeds each limit."""
        excess = []

        def limit(quantity, lower=None, upper=None):
            for sign, given in (-1, lower), (1, upper):
                is_split = isinstance(given, tuple)
                for i, level in enumerate(given if is_split else [given]):
                    part = quantity.sub(i) if is_split else quantity
                    if isinstance(level, ufl.core.expr.Expr):
                        is_field = isinstance(part, Function)
                        like = part if is_field else self.start[0]
                        level = (
                            assemble(interpolate(level, like.function_space().collapse()))
                            if is_field
                            else assemble(level * dx(like.function_space().mesh()))
                        )
                    if level is not None:
                        amounts = sign * (flat(part) - flat(level))
                        excess.extend(amounts[amounts > -1e19])

        return np.array([float(self.program(limit, *self._controls(values))), *excess])

    def assert_is_optimal(self, result):
        u = flat(*result.control)
        there, eye = self.rerun(u), np.eye(len(u))
        assert result.objective == pytest.approx(there[0], rel=1e-7)
        slopes = np.array([self.rerun(u + step) - there for step in 1e-7 * eye]) / 1e-7
        gradient, normals, excess = slopes[:, 0], slopes[:, 1:], there[1:]
        assert (excess <= 2e-8).all()
        held = [normals[:, excess > -1e-6], np.zeros((len(u), 1))]
        for sign, bound in zip((-1, 1), self.bounds, strict=True):
            held += [] if bound is None else [sign * eye[:, abs(u - bound) < 1e-7]]
        assert nnls(np.hstack(held), -gradient, maxiter=100 * len(u))[1] <= 1e-5

    def _controls(self, values):
        ends = np.cumsum([flat(q).size for q in self.start])
        made = []
        for like, own in zip(self.start, np.split(values, ends), strict=False):
            if isinstance(like, Function):
                made.append(Function(like.function_space()))
                made[-1].dat.data[:] = own.reshape(like.dat.data_ro.shape)
            else:
                made.append(AdjFloat(own[0]))
        return made
