"""What the user asked of one solve, and which linear solvers that leaves to choose from."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from firedrake.petsc import DEFAULT_DIRECT_SOLVER_PARAMETERS
from petsctools import flatten_parameters

from firedrake_bilinear.matrices import definite_preconditioners
from firedrake_bilinear.tape.history.options import is_iterative, skips_test

#: Unknowns, in 3D, up to which a factorisation may stand in for multigrid that failed.
DIRECT_UP_TO = 300_000

#: Unknowns, in the plane and in space, up to which calling Firedrake's solver costs more than
#: solving with a factorisation.
SMALL = (10_000, 2_000)

LU = {"pc_type": "lu", **flatten_parameters({"pc_factor": dict(DEFAULT_DIRECT_SOLVER_PARAMETERS)})}


_DIRECT = ("lu", "cholesky")
_ALGEBRAIC_MULTIGRID = ("gamg", "hypre")
#: Unlike one of the user's own, or a geometric one, these use nothing but the matrix.
_PLAIN = (
    *_DIRECT,
    *_ALGEBRAIC_MULTIGRID,
    "fieldsplit",
    "ilu",
    "icc",
    "jacobi",
    "bjacobi",
    "asm",
    "sor",
    "none",
)


@dataclass(frozen=True)
class SolverOptions:
    """The keywords of a taped solve. ``parameters`` is flat and includes the command line's."""

    parameters: dict[str, Any]
    adjoint_parameters: dict[str, Any]
    nullspaces: dict[str, Any]
    appctx: dict[str, Any]
    compiler: dict[str, Any] | None
    pre_apply_bcs: bool
    #: Whether the user's solver may have had a preconditioning form that the tape has lost.
    may_lack_preconditioner: bool = False

    @property
    def key(self) -> Hashable:
        objects = (*self.nullspaces.values(), *self.appctx.values())
        return repr((self.parameters, self.adjoint_parameters, self.compiler)), *map(id, objects)

    @property
    def uses_newton(self) -> bool:
        return self.parameters.get("snes_type", "newtonls") in ("newtonls", "newtontr", "ksponly")

    @property
    def takes_one_step(self) -> bool:
        """Whether the solver makes a single correction, however large the residual stays."""
        return self.parameters.get("snes_type") == "ksponly"

    @property
    def has_fixed_work(self) -> bool:
        """Whether the linear solver stops without looking at its residual."""
        return not is_iterative(self.parameters) or skips_test(self.parameters, "ksp")

    @property
    def skips_newton_test(self) -> bool:
        return skips_test(self.parameters, "snes")

    @property
    def is_plain_factorisation(self) -> bool:
        """LU with no option that would make it inexact."""
        inexact = ("shift", "icntl_35", "cntl_7", "drop", "precision")
        given = self.parameters
        is_lu = given.get("pc_type", "lu") == "lu" and given.get("mat_type", "aij") != "matfree"
        return is_lu and not any(word in name for name in given for word in inexact)

    @property
    def is_algebraic(self) -> bool:
        """Whether one assembled matrix is all that the chosen solver needs."""
        method = self.parameters.get("pc_type", "lu")
        krylov = self.parameters.get("ksp_type", "gmres") in ("cg", "gmres", "fgmres")
        return (method in _DIRECT or (method in _ALGEBRAIC_MULTIGRID and krylov)) and self._is_bare

    def yields_to_factorisation(self, space: Any) -> bool:
        """Whether it is a small system, under plain preconditioners."""
        methods = (value for name, value in self.parameters.items() if name.endswith("pc_type"))
        is_small = space.dim() <= SMALL[space[0].mesh().topological_dimension > 2]
        return is_small and self._is_bare and all(method in _PLAIN for method in methods)

    @property
    def _is_bare(self) -> bool:
        """Whether one matrix with no nullspace serves the equation and its adjoint."""
        parameters = self.parameters
        return (
            parameters.get("mat_type", "aij") == parameters.get("pmat_type", "aij") == "aij"
            and linear_part(parameters) == linear_part(self.adjoint_parameters)
            and self.nullspaces["nullspace"] is None
            and self.nullspaces["transpose_nullspace"] is None
        )

    def preconditioners(self, space: Any, looks_definite: bool) -> list[dict[str, Any]]:
        """The options of each preconditioner to try, best first."""
        chosen = {k: v for k, v in linear_part(self.parameters).items() if k != "mat_type"}
        chosen = {k: v for k, v in chosen.items() if not k.startswith("ksp_")}
        if chosen:
            is_whole = "pc_type" in chosen and not is_plain_lu(chosen)
            return [chosen if is_whole else {**LU, **chosen}]
        return default_preconditioners(space, looks_definite)


def default_preconditioners(space: Any, looks_definite: bool) -> list[dict[str, Any]]:
    if not looks_definite:
        return [LU]
    dimension = space[0].mesh().topological_dimension
    candidates = definite_preconditioners([space], space.dim(), space.comm)
    if (
        candidates
        and candidates[0]["pc_type"] == "gamg"
        and dimension == 3
        and space.dim() > DIRECT_UP_TO
    ):
        return candidates[:1]
    return [*candidates, LU]


def is_direct(options: dict[str, Any]) -> bool:
    return options.get("pc_type") in _DIRECT


def is_plain_lu(options: dict[str, Any]) -> bool:
    """LU with no package named, for which Firedrake's default package is the safe one."""
    return options["pc_type"] == "lu" and "pc_factor_mat_solver_type" not in options


def linear_part(parameters: dict[str, Any]) -> dict[str, Any]:
    nonlinear = ("snes_", "npc_", "fas_")
    return {k: v for k, v in parameters.items() if not k.startswith(nonlinear)}
