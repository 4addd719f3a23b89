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
random, sigma = np.random.default_rng(0), 0.02
places = random.uniform((0.05, 0.05), (0.7, 0.95), (60, 2))  # there is none in the east
wells = FunctionSpace(VertexOnlyMesh(mesh, places), "DG", 0)


def levels(m):
    y, flow = Function(V), exp(m) * inner(grad(trial), grad(v)) * dx(degree=4)
    solve(flow == 10 * v * dx, y, DirichletBC(V, 0, "on_boundary"))
    return y


def stored_in_the_east(y):
    return assemble(conditional(x[0] > 0.75, y, 0) * dx)


# An error bar is only as good as the prior, so the truth is drawn from that, with w = 10.
prior = (trial * v + 0.04 * inner(grad(trial), grad(v))) * dx
truth, white_noise = Function(V), assemble(v * dx)
white_noise.dat.data[:] = random.normal(0, np.sqrt(white_noise.dat.data / 10))
solve(prior == white_noise, truth)
true_levels = levels(truth)
data = assemble(interpolate(true_levels, wells))
data.dat.data[:] += random.normal(0, sigma, data.dat.data.shape)

continue_annotation()
m, smoothed, w = Function(V), Function(V), AdjFloat(1.0)
solve(trial * v * dx == action(prior, m), smoothed)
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
