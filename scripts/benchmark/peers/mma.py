"""NLopt's method of moving asymptotes."""

from __future__ import annotations

from firedrake_bilinear.arrays import Array
from scripts.benchmark.programme import Programme


def solve(programme: Programme) -> None:
    import nlopt

    size, count = len(programme.start), len(programme.constraints(programme.start))

    def objective(x: Array, gradient: Array) -> float:
        if gradient.size:
            gradient[:] = programme.gradient(x)
        return programme.objective(x)

    def constraints(values: Array, x: Array, jacobian: Array) -> None:
        # Its approximations suit gradients whose entries are of order one.
        values[:] = size**0.5 * programme.constraints(x)
        if jacobian.size:
            jacobian[:] = size**0.5 * programme.jacobian(x)

    method = nlopt.opt(nlopt.LD_MMA, size)
    method.set_min_objective(objective)
    method.set_lower_bounds(programme.lower)
    method.set_upper_bounds(programme.upper)
    if count:
        method.add_inequality_mconstraint(constraints, [1e-8 * size] * count)
    method.set_param("rho_init", 0.1)
    method.optimize(programme.start)
