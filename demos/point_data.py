"""An inversion from point data: the conductivity of an aquifer from noisy levels in 80 wells.

    minimise Σᵢ (y(xᵢ) − dᵢ)² / 2σ² + α/2 ‖∇m‖²   where   −div(eᵐ ∇y) = 10,   y = 0 on the boundary.

The solver finds the smoothness penalty on the tape and takes it as its metric, so the work does
not grow as the mesh is refined.

    python demos/point_data.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.pyplot import tripcolor

from firedrake_bilinear import semismooth_newton

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 48
mesh = UnitSquareMesh(cells, cells)
V, x = FunctionSpace(mesh, "P", 2), SpatialCoordinate(mesh)
random, sigma = np.random.default_rng(0), 0.003
places = random.uniform(0.05, 0.95, (80, 2))
wells = FunctionSpace(VertexOnlyMesh(mesh, places), "DG", 0)


def levels(m):
    y, w, v = Function(V), TrialFunction(V), TestFunction(V)
    flow = exp(m) * inner(grad(w), grad(v)) * dx(degree=4)
    solve(flow == 10 * v * dx, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(interpolate(y, wells))


def bump(a, b):
    return exp(-25 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))


truth = Function(V).interpolate(1.5 * bump(0.3, 0.65) - bump(0.7, 0.3))
data = levels(truth)
data.dat.data[:] += random.normal(0, sigma, data.dat.data.shape)

continue_annotation()
m = Function(V)
misfit = assemble((levels(m) - data) ** 2 / (2 * sigma**2) * dx)
rf = ReducedFunctional(misfit + assemble(10 / 2 * inner(grad(m), grad(m)) * dx), Control(m))
pause_annotation()

result = semismooth_newton(rf)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, field, title in zip(axes, (truth, result.control), ("true", "found"), strict=True):
    colours = tripcolor(field, axes=ax, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    ax.plot(*places.T, "k.", markersize=3)
    ax.set(title=f"The {title} log-conductivity", aspect="equal", xlim=(0, 1), ylim=(0, 1))
figure.colorbar(colours, ax=axes)
figure.savefig("point_data.png", dpi=120)
