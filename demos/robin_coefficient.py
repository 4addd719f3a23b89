"""Identifying a Robin coefficient u on a hidden edge Γ from temperatures d on the opposite edge Σ.

    minimise ½‖y − d‖²_Σ + ν/2 ‖u − 1‖²_Γ,   0.2 ≤ u ≤ 3,
    where   −Δy = 0,   ∂y/∂n + u y = 0 on Γ,   ∂y/∂n = 1 on Σ,   and no heat crosses the ends.

The data come from a known coefficient, with noise added.

    python demos/robin_coefficient.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import semismooth_newton
from firedrake_bilinear.plots import plot_state

HIDDEN, MEASURED = 3, 4
cells = int(sys.argv[1]) if len(sys.argv) > 1 else 20
mesh = RectangleMesh(5 * cells, cells, 1.0, 0.2)
V = FunctionSpace(mesh, "P", 1)
x = SpatialCoordinate(mesh)


def temperature(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx + u * y * v * ds(HIDDEN) - v * ds(MEASURED) == 0, y)
    return y


truth = Function(V).interpolate(min_value(1 + 3 * exp(-60 * (x[0] - 0.35) ** 2), 3))
data = temperature(truth)
data.dat.data[:] += np.random.default_rng(0).normal(0, 2e-4, data.dat.data.shape)

continue_annotation()
u = Function(V).assign(1.0)
misfit = (temperature(u) - data) ** 2 / 2 * ds(MEASURED)
rf = ReducedFunctional(assemble(misfit + 1e-6 / 2 * (u - 1) ** 2 * ds(HIDDEN)), Control(u))
pause_annotation()

result = semismooth_newton(rf, lower=0.2, upper=3, measure=ds(HIDDEN))

figure, (top, bottom) = plt.subplots(
    2, 1, figsize=(7, 5), height_ratios=(1, 2), layout="constrained"
)
plot_state(result, ax=top)
along = np.linspace(0, 1, 5 * cells + 1)
edge = PointEvaluator(mesh, np.column_stack([along, 0 * along]))
bottom.plot(along, edge.evaluate(truth), "k--", label="true")
bottom.plot(along, edge.evaluate(result.control), label="identified")
bottom.set(xlabel="$x_1$", ylabel="$u$ on the lower edge", xlim=(0, 1))
bottom.legend(frameon=False)
figure.savefig("robin_coefficient.png", dpi=150)
