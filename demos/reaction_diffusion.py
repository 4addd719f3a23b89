"""Bilinear control of a reaction-diffusion equation in time: holding back an invasion.

    minimise ∫∫ ½ y² over the right half + ν/2 ∫∫ u²,   0 ≤ u ≤ 4,
    where   ∂y/∂t − κΔy = r y (1 − y) − u y   for 0 < t < 1,   with no flux at the boundary.

Implicit Euler steps, each with a culling rate u of its own, share one solver object.

    python demos/reaction_diffusion.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import semismooth_newton
from firedrake_bilinear.plots import plot_control, plot_state

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 48
steps, kappa, rate, nu = 20, 0.01, 6, 2e-3
mesh = UnitSquareMesh(cells, cells)
V = FunctionSpace(mesh, "P", 1)
x = SpatialCoordinate(mesh)
old = Function(V).interpolate(exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2)))
protected = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] > 0.5, 1, 0))
y, u, v, dt = Function(V).assign(old), Function(V), TestFunction(V), 1 / steps
F = (((y - old) / dt - rate * y * (1 - y) + u * y) * v + kappa * inner(grad(y), grad(v))) * dx
stepper = NonlinearVariationalSolver(NonlinearVariationalProblem(F, y))

continue_annotation()
rates, J = [Function(V) for _ in range(steps)], 0
for current in rates:
    u.assign(current)
    stepper.solve()
    old.assign(y)
    J += assemble(dt / 2 * (protected * y**2 + nu * u**2) * dx)
rf = ReducedFunctional(J, [Control(current) for current in rates])
pause_annotation()

result = semismooth_newton(rf, lower=0, upper=4)

figure, axes = plt.subplots(2, 2, figsize=(8.6, 7.4), layout="constrained")
for step, ax in zip((1, 7, 13), axes.flat, strict=False):
    plot_control(result, ax=ax, index=step)
    ax.set_title(f"culling at t = {(step + 1) * dt:g}", pad=24)
plot_state(result, ax=axes[1, 1]).set_title("population at t = 1", pad=24)
figure.savefig("reaction_diffusion.png", dpi=150)
