"""A ceiling on the state: push a membrane towards a dome that is higher than its lid.

    minimise ½‖y − d‖² + ν/2 ‖u‖²   where   −Δy = u,   y = 0 on the boundary,
    with   u ≤ 10   and   y ≤ 0.3 at every node.

The multiplier of the ceiling is a measure. Most of it lies on the rim of the contact set.

    python demos/state_ceiling.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import Constraint, semismooth_newton
from firedrake_bilinear.plots import plot_constraint, plot_control

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 40
mesh = UnitSquareMesh(cells, cells)
V = FunctionSpace(mesh, "P", 1)
x = SpatialCoordinate(mesh)
dome = Function(V).interpolate(sin(pi * x[0]) * sin(pi * x[1]))

continue_annotation()
u, y, v = Function(V), Function(V), TestFunction(V)
solve((inner(grad(y), grad(v)) - u * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
rf = ReducedFunctional(assemble(((y - dome) ** 2 + 1e-4 * u**2) / 2 * dx), Control(u))
lid = Constraint(y, upper=0.3)
pause_annotation()

result = semismooth_newton(rf, upper=10, constraints=[lid])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plot_control(result, ax=left)
plot_constraint(result, ax=right)
figure.savefig("state_ceiling.png", dpi=120)
