"""The obstacle of a given area and centre that has the least drag in a slow flow.

    minimise ∫ |∇y|² + distortion   where   −Δy + ∇p = 0   and   div y = 0   in Ω + h.

The control h moves the mesh of the fluid. The walls of the channel stay where they are. The second
term is the energy of a rubber mesh, which resists being crushed. A disc turns into a pointed lens.

    python demos/least_drag.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *
from firedrake.pyplot import triplot

from firedrake_bilinear import Constraint, semismooth_newton

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 4  # along a side of the hole
WALLS, OBSTACLE = (1, 2, 3, 4), 5

# Cut a square out of the channel, and round it.
channel = RectangleMesh(5 * cells, 3 * cells, 2.5, 1.5, -2.5, -1.5, diagonal="crossed")
x = SpatialCoordinate(channel)
is_fluid = conditional(max_value(abs(x[0]), abs(x[1])) > 0.5, 1, 0)
marker = Function(FunctionSpace(channel, "DG", 0)).interpolate(is_fluid)
mesh = Submesh(RelabeledMesh(channel, [marker], [1]), 2, 1)
x = SpatialCoordinate(mesh)
side = max_value(abs(x[0]), abs(x[1]))
mesh.coordinates.interpolate(x * (1 + max_value(1.5 - side, 0) * (side / sqrt(dot(x, x)) - 1)))
area = assemble(1 * dx(mesh))

figure, (before, after) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
lines = {"interior_kw": {"linewidths": 0.3}, "boundary_kw": {"colors": ["k"] * 5}}
triplot(mesh, axes=before, **lines)

continue_annotation()
S = mesh.coordinates.function_space()
h = Function(S, name="displacement")
control = Control(h, riesz_map=RieszMap(S, "H1", bcs=DirichletBC(S, 0, WALLS)))
F = Identity(2) + grad(h)
distortion = assemble(0.1 * (inner(F, F) - 2 - 2 * ln(det(F))) * dx)
mesh.coordinates.assign(mesh.coordinates + h)

W = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
flow, (v, q) = Function(W), TestFunctions(W)
y, p = split(flow)
bcs = [DirichletBC(W.sub(0), (1, 0), (1, 3, 4)), DirichletBC(W.sub(0), 0, OBSTACLE)]
solve((inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx == 0, flow, bcs)
drag = assemble(inner(grad(y), grad(y)) * dx)

constraints = [Constraint(assemble(1 * dx(mesh)), area, area)]
constraints += [Constraint(assemble(x[i] * dx), 0, 0) for i in range(2)]
result = semismooth_newton(ReducedFunctional(drag + distortion, control), constraints=constraints)

triplot(mesh, axes=after, **lines)
for axes, value in ((before, drag), (after, drag.block_variable.saved_output)):
    axes.set(aspect=1, title=f"drag {value:.2f}")
figure.savefig("least_drag.png", dpi=120)
