"""A layout under a volume limit: where to put a good conductor, so that a heated plate stays cool.

    minimise ∫ T   where   −div(k ∇T) = 1,   k = 0.01 + 0.99 ρ³,   ρ − r² Δρ = u,
    with   0 ≤ u ≤ 1   and   ∫ u ≤ 0.4.

The plate is cooled in the middle of its left edge. The filter radius r sets the narrowest branch,
and the cube makes a mixture poor value. There is no Tikhonov term, and the problem is not convex.

    python demos/heat_sink.py [CELLS]
"""

import sys

from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import Constraint, semismooth_newton
from firedrake_bilinear.plots import plot_control

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32
mesh = UnitSquareMesh(cells, cells)
V = FunctionSpace(mesh, "P", 1)
x, w, v = SpatialCoordinate(mesh), TrialFunction(V), TestFunction(V)
u = Function(V).assign(0.4)

continue_annotation()
rho, T = Function(V), Function(V)
solve((0.02**2 * inner(grad(w), grad(v)) + w * v) * dx == u * v * dx, rho)
cooling = conditional(abs(x[1] - 0.5) < 0.125, 1e3, 0) * w * v * ds(1)
solve((0.01 + 0.99 * rho**3) * inner(grad(w), grad(v)) * dx + cooling == v * dx, T)
rf = ReducedFunctional(assemble(T * dx), Control(u))
volume = Constraint(assemble(u * dx), upper=0.4)
pause_annotation()

result = semismooth_newton(rf, 0, 1, constraints=[volume])
print(f"One more unit of volume would lower J by {result.constraint_multipliers[0]:.3g}.")
plot_control(result).figure.savefig("heat_sink.png", dpi=120)
