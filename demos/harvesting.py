"""Harvesting a population, with the fishing effort u as a bilinear control.

    maximise ∫ u y − ν/2 u²   over the fishing grounds,   0 ≤ u ≤ 0.45,
    where   −κΔy = y (1 − y) − χ u y,   y = 0 on a polluted shore.

χ is 1 on the fishing grounds and 0 in a reserve. Both are tagged in the Gmsh mesh bay.msh.

    python demos/harvesting.py [REFINEMENTS]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import semismooth_newton
from firedrake_bilinear.plots import plot_control, plot_state

GROUNDS, POLLUTED_SHORE = 1, 3
refinements = int(sys.argv[1]) if len(sys.argv) > 1 else 2
mesh = MeshHierarchy(Mesh(str(Path(__file__).with_name("bay.msh"))), refinements)[-1]
V = FunctionSpace(mesh, "P", 1)
effort = Function(FunctionSpace(mesh, "DG", 0), name="effort")
stock = Function(V).assign(
    1.0
)  # a guess of zero would find the empty sea, which is also a solution
v, kappa, nu = TestFunction(V), 0.02, 0.3

continue_annotation()
growth = (kappa * inner(grad(stock), grad(v)) - stock * (1 - stock) * v) * dx
solve(growth + effort * stock * v * dx(GROUNDS) == 0, stock, DirichletBC(V, 0, POLLUTED_SHORE))
loss = assemble((nu / 2 * effort**2 - effort * stock) * dx(GROUNDS))
rf = ReducedFunctional(loss, Control(effort))
pause_annotation()

result = semismooth_newton(rf, lower=0, upper=0.45, measure=dx(GROUNDS))
print(f"The profit is {-result.objective:.6f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
plot_control(result, ax=left)
plot_state(result, ax=right)
figure.savefig("harvesting.png", dpi=150)
