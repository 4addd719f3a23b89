"""From noisy wells to a weight, a map of the uncertainty, and a forecast with its error bar.

    minimise Σᵢ (y(xᵢ) − dᵢ)² / 2σ² + w/2 ‖m − 0.04 Δm‖²   where   −div(eᵐ ∇y) = 10.

J is the negative logarithm of the posterior density of the log-conductivity m. The weight w is
chosen so that the misfit is what the noise explains: half the number of wells.

    python demos/uncertain_aquifer.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import SemismoothNewtonSolver, choose_weight, plots

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 48
mesh = UnitSquareMesh(cells, cells)
V, x = FunctionSpace(mesh, "P", 1), SpatialCoordinate(mesh)
trial, v = TrialFunction(V), TestFunction(V)
random, sigma = np.random.default_rng(0), 0.004
places = random.uniform((0.05, 0.05), (0.7, 0.95), (40, 2))  # there is none in the east
wells = FunctionSpace(VertexOnlyMesh(mesh, places), "DG", 0)


def levels(m):
    y, flow = Function(V), exp(m) * inner(grad(trial), grad(v)) * dx(degree=4)
    solve(flow == 10 * v * dx, y, DirichletBC(V, 0, "on_boundary"))
    return y


def stored_in_the_east(y):
    return assemble(conditional(x[0] > 0.75, y, 0) * dx)


def bump(a, b):
    return exp(-25 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))


true_levels = levels(Function(V).interpolate(1.5 * bump(0.3, 0.65) - bump(0.7, 0.3)))
data = assemble(interpolate(true_levels, wells))
data.dat.data[:] += random.normal(0, sigma, data.dat.data.shape)

continue_annotation()
m, smoothed, w = Function(V), Function(V), AdjFloat(10.0)
solve(trial * v * dx == (m * v + 0.04 * inner(grad(m), grad(v))) * dx, smoothed)
y = levels(m)
misfit = assemble((assemble(interpolate(y, wells)) - data) ** 2 / (2 * sigma**2) * dx)
rf = ReducedFunctional(misfit + w / 2 * assemble(smoothed**2 * dx), Control(m))
forecast = stored_in_the_east(y)
pause_annotation()

solver = SemismoothNewtonSolver(MinimizationProblem(rf), {"quiet": True})
choice = choose_weight(solver, Control(w), misfit, target=len(places) / 2)
posterior = solver.posterior()
expected = stored_in_the_east(levels(choice.result.control))
print(choice, posterior, sep="\n")
print(f"The east stores {expected:.4f} ± {posterior.variance(forecast) ** 0.5:.4f}.")
print(f"In truth it stores {stored_in_the_east(true_levels):.4f}.")

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
plots.plot_l_curve(choice, axes[0, 0]).set_title("The search for the weight")
plots.plot_control(choice.result, axes[0, 1]).set_title("The log-conductivity")
plots.plot_spectrum(posterior, axes[1, 0]).set_title("What the wells tell, beside the prior")
plots.plot_standard_deviation(posterior, axes[1, 1]).set_title("Its standard deviation")
for ax in axes[:, 1]:
    ax.plot(*places.T, "k.", markersize=3)
figure.savefig("uncertain_aquifer.png", dpi=100)
