"""Waveform inversion: find a lens in the speed of sound from two pulses that have crossed it.

    minimise Σₛ ∫ Σᵣ (pₛ(xᵣ, t) − dₛᵣ(t))² dt + α/2 ‖∇c‖²   where   p̈ₛ / c² − Δpₛ = f(t) δ(x − xₛ),
    with   1.4 ≤ c ≤ 2.

The steps are explicit, with a lumped mass. On two ranks each source is one member of an ensemble,
and on one rank they take turns.

    [mpiexec -n 2] python demos/waveform_inversion.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.pyplot import tripcolor

from firedrake_bilinear import semismooth_newton

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 24
steps, sources = 5 * cells, [(0.3, 0.1), (0.1, 0.7)]
ensemble = Ensemble(COMM_WORLD, 1)
member, members = ensemble.ensemble_comm.rank, ensemble.ensemble_comm.size

mesh = UnitSquareMesh(cells, cells, comm=ensemble.comm)
V, x, lumped = FunctionSpace(mesh, "KMV", 1), SpatialCoordinate(mesh), dx(scheme="KMV", degree=1)
angles = np.linspace(0, 2 * pi, 24, endpoint=False)
ring = 0.5 + 0.43 * np.column_stack([np.cos(angles), np.sin(angles)])
receivers = FunctionSpace(VertexOnlyMesh(mesh, ring), "DG", 0)


def point_load(position):
    point = FunctionSpace(VertexOnlyMesh(mesh, [position]), "DG", 0)
    return Cofunction(V.dual()).interpolate(assemble(TestFunction(point) * dx))


def recordings(c, delta):
    past, present, future, load = Function(V), Function(V), Function(V), Cofunction(V.dual())
    p, v = TrialFunction(V), TestFunction(V)
    acceleration = Constant(steps**2) * (p - 2 * present + past)
    F = (acceleration / c**2 * v + inner(grad(present), grad(v))) * lumped
    solver = LinearVariationalSolver(
        LinearVariationalProblem(lhs(F), rhs(F) + load, future),
        solver_parameters={"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"},
    )
    for step in range(steps):
        phase = (12 * step / steps - 3) ** 2
        load.assign(float((1 - 2 * phase) * np.exp(-phase)) * delta)  # a Ricker wavelet
        solver.solve()
        past.assign(present)
        present.assign(future)
        yield assemble(interpolate(future, receivers))


truth = Function(V).interpolate(1.5 + 0.2 * exp(-40 * ((x[0] - 0.55) ** 2 + (x[1] - 0.45) ** 2)))
shots = [point_load(position) for position in sources[member::members]]
data = [list(recordings(truth, shot)) for shot in shots]
c = Function(V).assign(1.5)

continue_annotation()
J = assemble(1e-4 / (2 * members) * inner(grad(c), grad(c)) * dx)
for shot, measured in zip(shots, data, strict=True):
    for heard, expected in zip(recordings(c, shot), measured, strict=True):
        J += assemble((heard - expected) ** 2 * dx) / steps
rf = EnsembleReducedFunctional(J, Control(c), ensemble)
pause_annotation()

result = semismooth_newton(rf, 1.4, 2)

if member == 0:
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for ax, speed, title in zip(axes, (truth, result.control), ("true", "found"), strict=True):
        colours = tripcolor(speed, axes=ax, vmin=1.48, vmax=1.7)
        ax.plot(*ring.T, "wv", *np.transpose(sources), "r*")
        ax.set(title=f"The {title} speed", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(colours, ax=axes)
    figure.savefig("waveform_inversion.png", dpi=120)
