"""The optimisers of the benchmark, each at its best, and the referee that stops them alike."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    MinimizationProblem,
    ReducedFunctional,
    ROLSolver,
    TAOSolver,
    minimize,
)
from pyadjoint.enlisting import Enlist

from firedrake_bilinear import SemismoothNewtonSolver
from scripts.benchmark.cases.bilinear import Problem
from scripts.benchmark.jobs import OURS, OURS_ON_STOCK, TOLERANCE, UNIT
from scripts.benchmark.scaling import ScaledFunctional

#: A looser residual, which the peers that stall on the way to TOLERANCE still reach.
MILESTONE = 1e-6


class Finished(Exception):
    pass


class Referee:
    """Measures the residual at every derivative of the stock tape, off the clock."""

    def __init__(self, problem: Problem, cap: float) -> None:
        self.problem, self.cap = problem, cap
        space = problem.rf.controls[0].control.function_space()
        self.mass = fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro.copy()
        self.residual, self.milestone, self.seconds = math.inf, None, None
        self.best: Any = None  # the controls that have that residual
        self.started = time.perf_counter()

    def verify(self) -> float:
        """The residual afresh from the problem's own functional, whatever the method did."""
        rf = self.problem.rf
        point = self.best or _copies(control.tape_value() for control in rf.controls)
        rf(rf.controls.delist(point))
        return self.measure(point, rf.derivative())

    def measure(self, controls: Any, derivatives: Any) -> float:
        problem, total = self.problem, 0.0
        for control, derivative in zip(Enlist(controls), Enlist(derivatives), strict=True):
            u = control.dat.data_ro
            q = u - derivative.dat.data_ro / (self.mass * problem.tikhonov)
            total += self.mass @ (u - np.clip(q, problem.lower, problem.upper)) ** 2
        return math.sqrt(control.comm.allreduce(total))

    def functional(self) -> Any:
        """The problem's tape under the referee's eye, with the ℓ² Riesz map."""
        rf = self.problem.rf
        controls = [Control(c.control, riesz_map="l2") for c in rf.controls]

        def after_derivative(value: float, derivatives: Any, point: Any) -> Any:
            now = time.perf_counter()
            if (residual := self.measure(point, derivatives)) < self.residual:
                self.residual, self.best = residual, _copies(point)
            if self.residual <= MILESTONE and self.milestone is None:
                self.milestone = now - self.started
            self.started += time.perf_counter() - now
            self.check_end()
            return derivatives

        return ReducedFunctional(
            rf.functional,
            rf.controls.delist(controls),
            tape=rf.tape,
            derivative_cb_post=after_derivative,
            eval_cb_pre=self.check_end,
            hessian_cb_pre=self.check_end,
        )

    def check_end(self, *_: Any) -> None:
        if self.residual <= TOLERANCE or time.perf_counter() - self.started > self.cap:
            self.stop_clock()
            raise Finished

    def stop_clock(self) -> None:
        self.seconds = self.seconds or time.perf_counter() - self.started

    def bounded(self, rf: Any) -> Any:
        bounds = (float(self.problem.lower), float(self.problem.upper))
        return MinimizationProblem(rf, bounds=[bounds] * len(rf.controls))

    def scaled(self) -> Any:
        """The problem in the variables √(ν · nodal mass) u, where ν's part of the Hessian is 1.

        A peer's first step is then the projection formula, and it needs half the gradients.
        """
        problem = self.problem
        rf = ScaledFunctional(self.functional(), np.sqrt(problem.tikhonov * self.mass))
        bounds = (rf.bound(problem.lower), rf.bound(problem.upper))
        return MinimizationProblem(rf, bounds=[bounds] * len(rf.controls))


def _copies(functions: Any) -> list[Any]:
    return [function.copy(deepcopy=True) for function in functions]


def ours(referee: Referee, fast_tape: bool) -> None:
    def watch(result: Any) -> bool:
        return time.perf_counter() - referee.started > referee.cap

    problem = referee.bounded(referee.problem.rf)
    parameters = {"quiet": True, "fast_tape": fast_tape}
    SemismoothNewtonSolver(problem, parameters, callback=None if fast_tape else watch).solve()


def lbfgsb(referee: Referee, scaled: bool = True) -> None:
    problem = referee.scaled() if scaled else referee.bounded(referee.functional())
    bounds = np.empty((2, len(problem.bounds)), dtype=object)  # or NumPy unpacks the Functions
    for column, pair in enumerate(problem.bounds):
        bounds[0, column], bounds[1, column] = pair
    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxiter": 10**6}
    minimize(problem.reduced_functional, method="L-BFGS-B", bounds=bounds, options=options)


def tao(referee: Referee, **parameters: Any) -> None:
    never_content = {"tao_gatol": 0, "tao_grtol": 0, "tao_gttol": 0, "tao_max_it": 10**6}
    TAOSolver(referee.scaled(), {**never_content, **parameters}).solve()


def rol(referee: Referee) -> None:
    region = {
        "Subproblem Model": "Lin-More",
        "Subproblem Solver": "Lin-More",
        "Initial Radius": 1e6,
    }
    parameters = {
        "Step": {"Type": "Trust Region", "Trust Region": region},
        "General": {"Krylov": {"Relative Tolerance": 1e-2, "Absolute Tolerance": 1e6}},
        "Status Test": {"Gradient Tolerance": 0.0, "Step Tolerance": 0.0, "Iteration Limit": 10**6},
    }
    ROLSolver(referee.scaled(), parameters, inner_product="l2").solve()


def forward(referee: Referee) -> None:
    """The unit: one replay of the stock tape at its starting control."""
    rf = referee.problem.rf
    rf(rf.controls.delist([control.tape_value() for control in rf.controls]))


_NEWTON_KRYLOV = {
    "tao_bnk_ksp_rtol": 1e-2,
    "tao_bnk_init_type": "constant",
    "tao_bnk_as_tol": 1e-12,  # the default is as wide as the box is in the scaled variables
    "tao_trust0": 1e6,
}
_SHORT_MEMORY = {"tao_blmvm_mat_lmvm_hist_size": 1, "tao_blmvm_mat_lmvm_scale_type": "scalar"}
METHODS: dict[str, Callable[[Referee], None]] = {
    OURS: partial(ours, fast_tape=True),
    OURS_ON_STOCK: partial(ours, fast_tape=False),
    "SciPy L-BFGS-B": lbfgsb,
    "SciPy L-BFGS-B, unscaled": partial(lbfgsb, scaled=False),
    "TAO blmvm": partial(tao, tao_type="blmvm", **_SHORT_MEMORY),
    "TAO bnls": partial(tao, tao_type="bnls", **_NEWTON_KRYLOV),
    "TAO bntr": partial(tao, tao_type="bntr", **_NEWTON_KRYLOV),
    "ROL Lin-Moré": rol,
    UNIT: forward,
}


def race(method: str, referee: Referee) -> None:
    """Run a method until it reaches the tolerance, gives up or meets the cap."""
    referee.started = time.perf_counter()
    try:
        METHODS[method](referee)
    except Exception:
        # A peer reports a failed line search, or the referee's exception, in its own way.
        # One that fails before its first derivative was set up wrongly.
        if method != OURS_ON_STOCK and referee.residual == math.inf and referee.seconds is None:
            raise
    referee.stop_clock()
