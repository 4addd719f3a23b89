"""Seeded constrained problems, each built around a known minimum, and their infeasible twins.

    python tests/constrained_programs.py FIRST COUNT

A solution, its active sets and its multipliers are drawn first. The feasible set is convex, and
the cost is a convex function with the slope that makes that point stationary. So no feasible point
has a lower cost. A twin asks for a lower one, or contradicts one of its constraints.
"""

import sys
import warnings
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import Constraint, InfeasibleError, NotConvergedError, semismooth_newton

#: Every fourth problem has fields, and every fifth is an infeasible twin.
FIELDS, TWINS = 4, 5
STRONG, DEGENERATE, IDLE, EQUAL = range(4)


class Limit(NamedTuple):
    quantity: object  # a function of the model's variables
    lower: np.ndarray
    upper: np.ndarray


class Numbers:
    """Up to ten ``AdjFloat`` controls, each in a unit of its own."""

    def __init__(self, random):
        self.size = size = random.integers(2, 11)
        self.units = 10 ** random.uniform(-3, 3, size) if random.random() < 0.5 else np.ones(size)
        self._random = random

    def controls(self, x):
        return [AdjFloat(value) for value in x / self.units]

    def bounds(self, x):
        return (x / self.units).tolist()

    def entries(self, controls):
        return np.array(controls, dtype=float) * self.units

    def variables(self, x, is_taped):
        return [float(unit) * v for unit, v in zip(self.units, x, strict=True)] if is_taped else x

    def dot(self, a, x):
        return sum(float(w) * v for w, v in zip(a, x, strict=True) if w)

    def convex(self, solution):
        """With no slope at the solution, and of any rank. Rank zero gives a linear programme."""
        random = self._random
        rows = [self._row() for _ in range(random.choice([0, 1, self.size, 2 * self.size]))]
        quartic = float(random.choice([0, 0.3]))

        def cost(x):
            gaps = (self.dot(a, x) - float(a @ solution) for a in rows)
            return sum(gap**2 + quartic * gap**4 for gap in gaps)

        return cost

    def quantity(self):
        """With the sides on which it can be limited: a convex one only from above."""
        a, b, centre = self._row(), self._row(), float(self._random.normal())
        kinds = [
            (lambda x: self.dot(a, x), (-1, 1)),
            (lambda x: self.dot(a, x), (-1, 1)),
            (lambda x: self.dot(a + 300 * b, x) - self.dot(300 * b, x), (-1, 1)),
            (lambda x: self.dot(a, x) + 0.2 * self.dot(a, x) ** 3, (-1, 1)),
            (lambda x: (self.dot(a, x) - centre) ** 2 + self.dot(b, x) ** 2, (1,)),
            (lambda x: np.exp(self.dot(a / 2, x)) + self.dot(b, x), (1,)),
        ]
        return kinds[self._random.integers(len(kinds))]

    def scaled(self, quantity, factor, offset):
        return factor * (quantity + offset)

    def limit(self, quantity, values):
        return float(values[0])

    def _row(self):
        random = self._random
        is_used = (random.random(self.size) < 0.6) | (
            np.arange(self.size) == random.integers(self.size)
        )
        return is_used * random.choice([-1, 1], self.size) * random.uniform(0.2, 1, self.size)


@cache
def _rod(cells):
    """The spaces on a rod, with each one's order from left to right, and y as a matrix times u."""
    mesh = UnitIntervalMesh(cells, comm=COMM_SELF)
    spaces = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "P", 1)
    with stop_annotating():
        places = [Function(V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro for V in spaces]
    slope = np.diff(np.eye(cells + 1), axis=0) * cells
    matrix, load = 0.1 * slope.T @ slope / cells, abs(slope.T) / (2 * cells**2)
    matrix[0], load[0] = np.eye(cells + 1)[0], 0
    return {
        V.dim(): (V, np.argsort(x)) for V, x in zip(spaces, places, strict=True)
    }, np.linalg.solve(matrix, load)


class Fields:
    """The heating u of a rod, in each cell. Its temperature y is zero at the left end."""

    def __init__(self, random):
        self.size = int(random.choice([6, 20, 80]))
        self.units = 10 ** random.uniform(-3, 3) if random.random() < 0.5 else 1.0
        self._random, (self._spaces, self._response) = random, _rod(self.size)

    def controls(self, x):
        return [self._field(x / self.units)]

    def bounds(self, x):
        return [self._field(np.clip(x / self.units, -1e20, 1e20))]

    def entries(self, controls):
        return controls[0].dat.data_ro[self._spaces[self.size][1]] * self.units

    def variables(self, x, is_taped):
        if not is_taped:
            return x, self._response @ x
        V, u = (
            self._spaces[self.size + 1][0],
            Function(x[0].function_space()).assign(self.units * x[0]),
        )
        y, w, v = Function(V), TrialFunction(V), TestFunction(V)
        solve(0.1 * w.dx(0) * v.dx(0) * dx == u * v * dx, y, DirichletBC(V, 0, 1))
        return u, y

    def dot(self, a, x):
        if isinstance(x[0], np.ndarray):
            return a @ x[0]
        return assemble(self._field(a * self.size) * x[0] * dx)

    def convex(self, solution):
        effort, misfit = self._random.choice([0, 1e-4, 1e-2, 1.0]), self._random.choice([0, 1.0])
        state = self._response @ solution

        def cost(x):
            u, y = x
            if isinstance(u, np.ndarray):
                e = y - state
                squares = e[1:] ** 2 + e[1:] * e[:-1] + e[:-1] ** 2
                return np.mean(effort * (u - solution) ** 2 + misfit * squares / 3)
            first, second = (u - self._field(solution)) ** 2, (y - self._field(state)) ** 2
            return assemble((Constant(effort) * first + Constant(misfit) * second) * dx)

        return cost

    def quantity(self):
        a = self._random.normal(size=self.size) / self.size

        def either(dense, taped):
            return lambda x: (dense if isinstance(x[0], np.ndarray) else taped)(*x)

        def centred(u, y):
            mean = Function(FunctionSpace(y.function_space().mesh(), "R", 0)).assign(
                assemble(y * dx)
            )
            return Function(y.function_space()).interpolate(y - mean)

        kinds = [
            (lambda x: self.dot(a, x), (-1, 1)),
            (lambda x: x[1], (-1, 1)),
            (
                either(
                    lambda u, y: np.diff(y) * u.size,
                    lambda u, y: Function(u.function_space()).interpolate(y.dx(0)),
                ),
                (-1, 1),
            ),
            (either(lambda u, y: y - np.mean(y[1:] + y[:-1]) / 2, centred), (-1, 1)),
            (
                either(
                    lambda u, y: u + y[1:] / 2 + y[:-1] / 2,
                    lambda u, y: Function(u.function_space()).interpolate(u + y),
                ),
                (-1, 1),
            ),
            (
                either(
                    lambda u, y: y + y**3 / 9,
                    lambda u, y: Function(y.function_space()).interpolate(y + y**3 / 9),
                ),
                (-1, 1),
            ),
            (either(lambda u, y: np.mean(u**2), lambda u, y: assemble(u**2 * dx)), (1,)),
        ]
        return kinds[self._random.integers(len(kinds))]

    def scaled(self, quantity, factor, offset):
        if isinstance(quantity, Function):
            return Function(quantity.function_space()).assign(factor * (quantity + offset))
        return factor * (quantity + offset)

    def limit(self, quantity, values):
        return (
            self._field(np.clip(values, -1e20, 1e20))
            if isinstance(quantity, Function)
            else float(values[0])
        )

    def _field(self, values):
        V, order = self._spaces[len(values)]
        return Function(V, val=np.array(values, dtype=float)[np.argsort(order)])


class Program:
    def __init__(self, seed):
        self._random = random = np.random.default_rng(seed)
        self.kind = kind = (Numbers if seed % FIELDS else Fields)(random)
        self.is_feasible = seed % TWINS != TWINS - 1
        self.solution = x = random.uniform(-1, 1, kind.size)
        self.start = x + random.choice([0.1, 1, 3]) * random.uniform(-1, 1, kind.size)
        shares = random.dirichlet([1, 0.5, 2])
        self.lower, self.upper, pull = self._limits(x, (-1, 1), [*shares, 0], random.random() < 0.8)
        self.start = np.clip(self.start, self.lower, self.upper)

        self.limits = []
        for _ in range(random.integers(1, 7 if seed % FIELDS else 4)):
            quantity, sides = kind.quantity()
            values, rows = self._dense(quantity, x), self._jacobian(quantity, x)
            shares = random.dirichlet([2, 1, 1, 1] if len(values) == 1 else [1, 0.3, 2, 0.03])
            lower, upper, multipliers = self._limits(values, sides, shares, True)
            pull = pull + multipliers @ rows
            self.limits.append(Limit(quantity, lower, upper))
            if random.random() < 0.25:  # a redundant one
                self.limits.append(self.limits[-1])
        self._slope, self._convex = -pull / (np.abs(pull).sum() or 1), kind.convex(x)
        if not pull.any():
            self._slope = np.eye(kind.size)[0]
            self.lower[0], self.start[0] = x[0], max(x[0], self.start[0])
        self.least = float(self._dense(self._cost, x)[0])
        if not self.is_feasible:
            self.limits.append(self._contradiction())
        is_wild = random.random() < 0.5
        self._factors = 10 ** (is_wild * random.uniform(-5, 5, len(self.limits) + 1))
        self._offsets = random.choice([0, 0, 0, 100.0], len(self.limits) + 1)

    def solve(self, parameters=None):
        """The outcome in words, and the result."""
        kind, factors, offsets = self.kind, self._factors.tolist(), self._offsets.tolist()
        with set_working_tape(Tape()):
            with stop_annotating():
                own = kind.controls(self.start)
            controls, x = list(map(Control, own)), kind.variables(own, is_taped=True)
            constraints = []
            for (quantity, *ends), factor, offset in zip(
                self.limits, factors, offsets, strict=False
            ):
                taped = kind.scaled(quantity(x), factor, offset)
                constraints.append(
                    Constraint(taped, *(kind.limit(taped, factor * (end + offset)) for end in ends))
                )
            rf = ReducedFunctional(factors[-1] * (self._cost(x) + offsets[-1]), controls)
        bounds, parameters = (
            map(kind.bounds, (self.lower, self.upper)),
            {"quiet": True, **(parameters or {})},
        )
        try:
            result = semismooth_newton(rf, *bounds, parameters, constraints=constraints)
        except InfeasibleError as error:
            return "falsely infeasible" if self.is_feasible else "solved", error.result
        except NotConvergedError as error:
            return "falsely noisy" if self._is_falsely_noisy(
                error.result
            ) else "unsolved", error.result
        return "solved" if self._is_minimum(
            kind.entries(result.control)
        ) else "falsely converged", result

    def _is_minimum(self, x):
        """By the dense formulas. The solver allows each constraint an error in its own units."""
        for quantity, lower, upper in self.limits:
            values = self._dense(quantity, x)
            if np.abs(values - np.clip(values, lower, upper)).max() > 1e-5:
                return False
        return self.is_feasible and abs(self._dense(self._cost, x)[0] - self.least) < 1e-5

    def _is_falsely_noisy(self, result):
        """These models have no noise but rounding, which cannot keep a solver from the minimum."""
        return "noise floor" in result.reason and not self._is_minimum(
            self.kind.entries(result.control)
        )

    def _cost(self, x):
        return self._convex(x) + self.kind.dot(self._slope, x)

    def _limits(self, values, sides, shares, is_limited):
        """Each entry's lower and upper limit, and its multiplier."""
        random, size = self._random, len(values)
        roles, side = random.choice(4, size, p=shares), random.choice(sides, size)
        roles = np.where((roles == EQUAL) & (len(sides) == 1), STRONG, roles)
        near = np.where(roles == IDLE, random.uniform(0.01, 1, size), 0.0)
        far = np.where(
            roles == EQUAL, 0.0, random.choice([1.0, 4.0, np.inf]) if len(sides) == 2 else np.inf
        )
        if not is_limited:
            near, far, roles = near + np.inf, far + np.inf, np.full(size, IDLE)
        multipliers = side * np.isin(roles, (STRONG, EQUAL)) * 10 ** random.uniform(-2, 0, size)
        return (
            values - np.where(side < 0, near, far),
            values + np.where(side > 0, near, far),
            multipliers,
        )

    def _contradiction(self):
        random, gap = self._random, 10 ** self._random.uniform(-2, 0)
        quantity, lower, upper = self.limits[random.integers(len(self.limits))]
        if random.random() < 0.5:
            return Limit(self._cost, np.array([-np.inf]), np.array([self.least - gap]))
        is_chosen = np.arange(len(lower)) == random.integers(len(lower))
        if np.isfinite(upper[is_chosen]).all():
            return Limit(quantity, np.where(is_chosen, upper + gap, -np.inf), upper + np.inf)
        return Limit(quantity, lower - np.inf, np.where(is_chosen, lower - gap, np.inf))

    def _dense(self, quantity, x):
        return np.atleast_1d(quantity(self.kind.variables(x, is_taped=False)))

    def _jacobian(self, quantity, x):
        """By complex steps, which are exact."""
        columns = [self._dense(quantity, x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]
        return np.array(columns).T


def main(first, count):
    continue_annotation()
    warnings.filterwarnings("ignore", "The functional does not depend on control")
    tally = Counter()
    for seed in range(first, first + count):
        outcome, result = Program(seed).solve()
        tally[outcome] += 1
        if outcome != "solved":
            print(f"{seed}: {outcome}: {result.reason}", flush=True)
    print(dict(tally))
    return any("falsely" in outcome for outcome in tally) or tally["solved"] < 0.98 * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
