"""The options of an operation, from wherever they were given. Most blocks keep only some."""

from __future__ import annotations

import gc
from typing import Any

from mpi4py import MPI

from firedrake_bilinear.tape.history.assemblers import solver_compiler
from firedrake_bilinear.tape.history.operands import is_solver_object
from firedrake_bilinear.tape.history.options import is_linear_solver, solver_parameters
from firedrake_bilinear.tape.history.record import PRECONDITIONERS
from firedrake_bilinear.tape.solve.solver_options import SolverOptions

_NULLSPACES = ("nullspace", "transpose_nullspace", "near_nullspace")


def solver_options(block: Any) -> SolverOptions:
    keywords = block.forward_kwargs
    appctx = keywords.get("appctx") or {}
    # This is the default of a linear solver.
    method = {"snes_type": "ksponly"} if is_linear_solver(block) else {}
    return SolverOptions(
        parameters={**method, **solver_parameters(block)},
        adjoint_parameters={**method, **solver_parameters(block, adjoint=True)},
        nullspaces={name: keywords.get(name) for name in _NULLSPACES},
        # Firedrake has filled these two in for the user's own solver.
        appctx={k: v for k, v in appctx.items() if k not in ("state", "form_compiler_parameters")},
        compiler=solver_compiler(block),
        pre_apply_bcs=keywords.get("pre_apply_bcs", True),
    )


def preconditioning_form(block: Any) -> tuple[Any, bool]:
    """The form or ``None``, and whether that is known.

    A solver object's block drops it, so it is known only while the user's solver lives.
    """
    if not is_solver_object(block):
        return block.forward_kwargs.get("Jp"), True
    if block in PRECONDITIONERS:
        return PRECONDITIONERS[block], True
    # With hooks on its space or through a cycle a dropped solver may linger, on some ranks.
    holders = gc.get_referrers(block._ad_solvers)
    attributes = (h if isinstance(h, dict) else getattr(h, "__dict__", {}) for h in holders)
    problem = next((a["_ad_problem"] for a in attributes if "_ad_problem" in a), None)
    is_known = block.function_space.comm.allreduce(problem is not None, MPI.LAND)
    return problem.Jp if problem and is_known else None, is_known
