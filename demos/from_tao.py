"""Moving a TAOSolver script over.

    minimise ½‖y − d‖² + ν/2 ‖u‖²   where   −Δy + y³ = u,   y = 0 on the boundary,   −4 ≤ u ≤ 8.

The model and the MinimizationProblem stay as they are. Only the line that makes the solver changes.

    python demos/from_tao.py [CELLS]
"""

import sys

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.adjoint import *

from firedrake_bilinear import SemismoothNewtonSolver
from firedrake_bilinear.plots import plot_control, plot_convergence

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 48
mesh = UnitSquareMesh(cells, cells)
V = FunctionSpace(mesh, "P", 1)
x = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x[0]) * sin(pi * x[1]))

continue_annotation()
u, y, v = Function(V), Function(V), TestFunction(V)
solve((inner(grad(y), grad(v)) + (y**3 - u) * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
J = assemble(((y - target) ** 2 + 1e-3 * u**2) / 2 * dx)
rf = ReducedFunctional(J, Control(u))
pause_annotation()
problem = MinimizationProblem(rf, bounds=(-4.0, 8.0))

# Before:
tao_objective = rf(TAOSolver(problem, {"tao_type": "bqnls", "tao_gatol": 1e-6}).solve())
rf(u)  # back to the start, for a fair comparison

# After:
solver = SemismoothNewtonSolver(problem)
control = solver.solve()

print(f"J is {tao_objective:.10f} from TAO and {solver.result.objective:.10f} from here.")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plot_control(solver.result, ax=left)
plot_convergence(solver.result, ax=right)
figure.savefig("from_tao.png", dpi=150)
