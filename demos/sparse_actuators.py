"""Where to put actuators: an L¹ cost makes the control exactly zero where it does little good.

    minimise ½‖y − d‖² + ν/2 ‖u‖² + γ‖u‖_L¹   where   −Δy = u,   y = 0 on the boundary,   |u| ≤ 30.

The data are those of Example 1 in G. Stadler, Comput. Optim. Appl. 44 (2009). The L¹ term stays
off the tape, which must be smooth; the solver adds it.

    python demos/sparse_actuators.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import semismooth_newton
from firedrake_bilinear.plots import plot_control

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 128
mesh = UnitSquareMesh(cells, cells)
V = FunctionSpace(mesh, "P", 1)
x = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6)

continue_annotation()
u, y, v = Function(V), Function(V), TestFunction(V)
solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
rf = ReducedFunctional(assemble(((y - target) ** 2 + 1e-5 * u**2) / 2 * dx), Control(u))
pause_annotation()

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for gamma, ax in zip((3e-4, 1e-3, 4e-3), axes, strict=True):
    # Each solve leaves the tape at its result, where the next one starts.
    result = semismooth_newton(rf, -30, 30, {"l1_weight": gamma})
    plot_control(result, ax=ax)
    ax.set_title(f"γ = {gamma:g}: {1 - result.measures['zero']:.0%} in use", pad=24)
figure.savefig("sparse_actuators.png", dpi=150)
