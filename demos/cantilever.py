"""The stiffest beam from 40% of the material, with continuation in the SIMP power p.

    minimise ∫ f · y ds   where   −div((1e-6 + ρᵖ) σ(y)) = 0,   ρ − r² Δρ = u,
    with   0 ≤ u ≤ 1   and   ∫ u ≤ 0.4 |Ω|.

The beam is clamped on the left, and pulled down in the middle of the right. With p = 1 the problem
is convex, and its answer is a grey sheet. A larger p makes grey poor value and brings many local
minima, so each solve starts from the last one's design.

    python demos/cantilever.py [CELLS]
"""

import sys
from functools import partial

from firedrake import *

from firedrake_bilinear import Constraint, semismooth_newton
from firedrake_bilinear.plots import plot_control

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 32  # a multiple of 8 resolves the load
mesh = RectangleMesh(2 * cells, cells, 2.0, 1.0, quadrilateral=True)
S, V = FunctionSpace(mesh, "Q", 1), VectorFunctionSpace(mesh, "Q", 1)
load = as_vector([0, conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.125, -4.0, 0.0)])
# A filter much narrower than a cell would undershoot, and give a negative stiffness.
radius, poisson = max(0.04, 0.6 / cells), 0.3


def beam(u, power):
    rho, r, s = Function(S), TrialFunction(S), TestFunction(S)
    solve((radius**2 * inner(grad(r), grad(s)) + r * s) * dx == u * s * dx, rho)

    y, w, v = Function(V), TrialFunction(V), TestFunction(V)
    shear = inner(sym(grad(w)), grad(v)) / (1 + poisson)
    stress = shear + poisson / (1 - poisson**2) * div(w) * div(v)
    stiffness = (1e-6 + rho**power) * stress * dx(degree=3)
    solve(stiffness == inner(load, v) * ds(2), y, DirichletBC(V, 0, 1))
    return assemble(inner(load, y) * ds(2)), [Constraint(assemble(u * dx), upper=0.8)]


design = Function(FunctionSpace(mesh, "DQ", 0), name="density").assign(0.4)
for power in (1, 2, 3):
    # Only the last design needs all its digits.
    parameters = {"quiet": True, "relative_tolerance": 1e-3 if power < 3 else 0}
    result = semismooth_newton(partial(beam, power=power), 0, 1, parameters, start=design)
    design = result.control
    print(f"p = {power}: compliance {result.objective:.2f} in {result.iterations} iterations")

plot_control(result).figure.savefig("cantilever.png", dpi=120)
