"""Sparse matrices between SciPy and PETSc, and the best solver for a positive definite one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

#: Unknowns from which multigrid beats Cholesky, by the mesh's dimension.
MULTIGRID_FROM = {2: 2_000_000, 3: 20_000}
#: Unknowns up to which a simplicial Cholesky factor, whose solves are quicker, beats supernodes.
SIMPLICIAL_UP_TO = {1: float("inf"), 2: 100_000}
#: That is for rows of so many entries. Longer ones fill the factor as more unknowns would.
NARROW_ROW = 7.0
CHOLMOD = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "pc_factor_mat_ordering_type": "nd",
    "mat_cholmod_final_ll": True,  # LLᵀ, so that an indefinite matrix is reported
    "mat_cholmod_final_asis": False,
    "mat_cholmod_print": 0,
}
SIMPLICIAL_CHOLMOD = {**CHOLMOD, "mat_cholmod_factor": "SIMPLICIAL"}
MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01}  # ignores the zeros of regular meshes
# The last two controls make MUMPS count its negative and its zero pivots.
MUMPS_CHOLESKY = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_24": 1,
}


def definite_preconditioners(
    spaces: Sequence[Any], size: int, comm: Any, row_length: float = NARROW_ROW
) -> list[dict[str, Any]]:
    """PETSc's options for a matrix of ``size`` unknowns in each of ``spaces``, best first."""
    candidates: list[dict[str, Any]] = []
    dimensions = (space[0].mesh().topological_dimension for space in spaces)
    # The members of an ensemble may share one matrix, and have different spaces.
    dimension = comm.allreduce(max(dimensions, default=0), MPI.MAX)
    # Unaided, algebraic multigrid is only dependable for scalar H¹ fields.
    is_scalar = comm.allreduce(
        all(V.value_size == 1 and V.ufl_element().sobolev_space.name == "H1" for V in spaces),
        MPI.LAND,
    )
    if is_scalar and size >= MULTIGRID_FROM.get(dimension, math.inf):
        # In 3D the second coarse operator would fill in, and take a third of the set-up.
        candidates.append({**MULTIGRID, "pc_gamg_aggressive_coarsening": dimension - 1})
    is_small = size * row_length / NARROW_ROW <= SIMPLICIAL_UP_TO.get(dimension, 0)
    if comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod"):
        candidates.append(SIMPLICIAL_CHOLMOD if is_small else CHOLMOD)
    elif PETSc.Sys.hasExternalPackage("mumps"):
        candidates.append(MUMPS_CHOLESKY)
    return candidates


def set_up_preconditioner(pc: Any, options: dict[str, Any]) -> bool:
    """Build the preconditioner, and return false if it finds that the matrix does not suit it."""
    try:
        pc.setUp()
        pc.setUpOnBlocks()
    except PETSc.Error:
        # CHOLMOD's error leaves these open, which would silence -log_view.
        if options is CHOLMOD or options is SIMPLICIAL_CHOLMOD:
            for event in ("MatCholFctrNum", "PCSetUp"):
                PETSc.Log.Event(event).end()
        raise
    if pc.getFailedReason():
        return False
    if options is MUMPS_CHOLESKY:
        # It computes LDLᵀ, which an indefinite matrix may also have.
        negative, zero, _ = pc.getFactorMatrix().getInertia()
        return bool(negative == zero == 0)
    return True


def owned_rows(matrix: Any) -> Any:
    """This rank's rows of a PETSc matrix as a SciPy one, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def on_the_diagonal(block: Any, comm: Any) -> Any:
    """The owned rows of the matrix whose diagonal block on each rank is ``block``."""
    widths = comm.allgather(block.shape[1])
    columns = block.indices + sum(widths[: comm.rank])
    return sparse.csr_array(
        (block.data, columns, block.indptr), shape=(block.shape[0], sum(widths))
    )


def petsc_matrix(rows: Any, width: int | None, comm: Any) -> Any:
    """From the owned ``rows``. This rank owns ``width`` entries of the vectors it multiplies."""
    rows = rows.sorted_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = (rows.shape[0], None), (width, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def product(left: Any, right: Any, comm: Any) -> Any:
    """The owned rows of a product, from those of its factors."""
    factors = petsc_matrix(left, right.shape[0], comm), petsc_matrix(right, None, comm)
    result = factors[0].matMult(factors[1])
    rows = owned_rows(result)
    for matrix in (*factors, result):
        matrix.destroy()
    return rows


def diagonally_dominant(rows: Any, comm: Any) -> Any:
    """A positive semidefinite stand-in for a symmetric matrix, from and as the owned rows.

    It keeps the negative couplings, and the row sums where they are positive. So it lumps a mass
    matrix, and leaves the stiffness of an acute mesh as it is.
    """
    first = comm.exscan(rows.shape[0]) or 0
    couplings = rows.minimum(0)
    diagonal = np.maximum(rows.sum(axis=1), 0) - couplings.sum(axis=1)
    return couplings + sparse.diags_array(diagonal, offsets=first, shape=rows.shape)


def solve_rows(factor: Any, loads: Any) -> Any:
    """With a factorised matrix, for all ``loads`` at once. They have zeros beyond their width."""
    size = factor.getSizes()[0], (None, len(loads))
    b, x = (PETSc.Mat().createDense(size, comm=factor.comm).setUp() for _ in range(2))
    b.getDenseArray()[: loads.shape[1]] = loads.T
    b.assemble()
    factor.matSolve(b, x)
    solutions = x.getDenseArray().T.copy()
    b.destroy()
    x.destroy()
    return solutions
