"""SciPy's L-BFGS-B, which is pyadjoint's default."""

from __future__ import annotations

from scipy.optimize import Bounds, minimize

from scripts.benchmark.programme import Programme


def solve(programme: Programme) -> None:
    minimize(
        programme.objective,
        programme.start,
        jac=programme.gradient,
        method="L-BFGS-B",
        bounds=Bounds(programme.lower, programme.upper),
        options={"ftol": 0, "gtol": 0, "maxcor": 30, "maxiter": 10**6, "maxfun": 10**6},
    )
