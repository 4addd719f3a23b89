"""The prior's covariance R⁻¹, where R is the regulariser's exact Hessian on the inactive nodes.

A mass solve on the regulariser's way makes R dense. But with the values on that way as further
unknowns, R is W along T z = 0, and MUMPS factorises the sparse matrix

    W  Tᵀ
    T  0
"""

from __future__ import annotations

import ctypes
from contextlib import suppress
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy import sparse
from scipy.sparse.linalg import splu

from firedrake_bilinear.arrays import Array, Mask
from firedrake_bilinear.errors import OptimisationError
from firedrake_bilinear.matrices import on_the_diagonal, owned_rows, petsc_matrix, solve_rows
from firedrake_bilinear.tape import UNSUPPORTED

from .kkt import NOT_DEFINITE, Optimum


class _Unfit(ArithmeticError):
    """The matrix is no covariance's inverse."""


def choose_prior(optimum: Optimum) -> Prior:
    """The regulariser if the tape shows a definite one, and otherwise the solver's metric."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise OptimisationError("The posterior needs MUMPS, which this PETSc was built without.")
    space, metric, objective = optimum.space, optimum.problem.metric, optimum.problem.objective
    regulariser = objective.functional.regulariser()
    if regulariser and (narrower := regulariser.prior()).has_matrix:
        regulariser = narrower
    if regulariser and regulariser.has_matrix:
        entries = [space.entries_of(control) for control in range(len(space.spaces))]
        with suppress(_Unfit, *UNSUPPORTED):
            near = objective.sign * space.widened(regulariser.matrix(entries, space.size))
            system = regulariser.system(entries, space.size, space.size + regulariser.inner_size)
            W, T = map(space.widened, system)
            diagonal = _diagonal(near, space.comm)
            nodes = optimum.nodes & ~_unseen(optimum, diagonal)
            return Prior(optimum, nodes, objective.sign * W, T, diagonal, regulariser.orders())
    if (rows := metric.matrix()) is None:
        rows = _diagonal_matrix(metric.nu * space.mass, space.comm)
    try:
        return Prior(optimum, optimum.nodes, rows, 0 * rows, _diagonal(rows, space.comm), None)
    except _Unfit as error:
        raise OptimisationError(NOT_DEFINITE) from error


def _unseen(optimum: Optimum, diagonal: Array) -> Mask:
    """The nodes of a regularised field that neither R nor H reaches.

    Such are those off a boundary, if J has the control's derivative along it.
    """
    space = optimum.space

    def is_rounding(v: Array) -> Mask:
        return abs(v) < 1e-13 * space.spread_fields(space.max_by_field(abs(v)))

    if not space.any(nodes := optimum.nodes & is_rounding(diagonal)):
        return nodes
    action = optimum.problem.objective.hessian(optimum.nodes * (2 + space.noise()))
    return nodes & is_rounding(space.mass * action)


class Prior:
    """W and T are this rank's rows, the controls' first. ``diagonal`` is roughly that of R.

    ``orders`` has R's as a differential operator on each control, if R is from the tape.
    """

    #: Shares of the diagonal that are added to R. The second is for one with a null space, such
    #: as a seminorm's. The Hessian's correction takes them out again.
    shifts = (1e-15, 1e-9)
    #: Right-hand sides that are solved for together.
    batch = 32

    def __init__(
        self,
        optimum: Optimum,
        nodes: Mask,
        W: Any,
        T: Any,
        diagonal: Array,
        orders: list[int] | None,
    ) -> None:
        self.space, self.nodes, self.orders = optimum.space, nodes, orders
        space, self._size, self._comm = optimum.space, W.shape[0], optimum.space.comm
        self._work = optimum.problem.objective.functional.work
        inner = np.zeros(self._size - space.size)
        # A node that R leaves out, such as a number's, starts from the metric's curvature.
        is_reached = self.nodes & (diagonal > 0)
        stand_in = np.where(self.nodes, optimum.problem.metric.nu * space.mass, 1.0)
        keep = self._matrix(_diagonal_matrix(np.append(self.nodes, inner + 1), self._comm))
        W, T = self._matrix(W).ptap(keep), self._matrix(T).matMult(keep)
        for shift in self.shifts:
            added = np.append(np.where(is_reached, shift * diagonal, stand_in), inner)
            rows = owned_rows(W) + _diagonal_matrix(added, self._comm)
            if self._factorise(rows, T) and self._is_regular(diagonal * is_reached, shift):
                self._root = _SquareRoot(rows, self._comm)
                return
        raise _Unfit

    def covariance(self, gradients: Array) -> Array:
        """R⁻¹ of a gradient, or of each row."""
        loads = np.atleast_2d(gradients * self.space.mass * self.nodes)
        return self._solve(loads).reshape(gradients.shape)

    def samples(self, rng: np.random.Generator, count: int) -> Array:
        """As rows. A load with the covariance W has a response with the covariance R⁻¹."""
        return self._solve(self._root.samples(rng, count))

    @property
    def cost_of_variance(self) -> float:
        """In operations. Each node costs a path through the factors, mostly the largest front."""
        return self.space.sum(self.nodes) * self._factor.getMumpsInfog(11) ** 2

    def variance(self) -> Array:
        """The diagonal of R⁻¹, by MUMPS's selected inversion. petsc4py does not wrap that call."""
        comm, (first, _), size = self._comm, self._whole.getOwnershipRange(), self._whole.size[0]
        wanted = comm.gather(first + np.flatnonzero(self.nodes))
        places = np.concatenate(wanted) if wanted else np.zeros(0, dtype=int)
        if not comm.bcast(places.size):
            return np.zeros(self.space.size)
        # The first rank must own all of the pattern's rows, and its columns too.
        shape = size * (comm.rank == 0), size
        pattern = sparse.csr_array((np.ones(places.size), (places, places)), shape=shape)
        entries = petsc_matrix(pattern, shape[0], comm)
        invert = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose
        if code := invert(*(ctypes.c_void_p(m.handle) for m in (self._factor, entries))):
            raise PETSc.Error(code)
        ends = np.cumsum([len(own) for own in wanted or ()])[:-1]
        variance = np.zeros(self.space.size)
        variance[self.nodes] = comm.scatter(wanted and np.split(entries.getValuesCSR()[2], ends))
        self._factorise_anew()
        return variance

    def _matrix(self, rows: Any) -> Any:
        return petsc_matrix(sparse.csr_array(rows), self._size, self._comm)

    def _factorise(self, rows: Any, T: Any) -> bool:
        """Return whether R is positive definite."""
        inner = self._size - self.space.size
        pick = sparse.eye_array(inner, self._size, k=self.space.size, format="csr")
        T = petsc_matrix(on_the_diagonal(pick, self._comm), self._size, self._comm).matMult(T)
        zero = petsc_matrix(_diagonal_matrix(np.ones(inner), self._comm), inner, self._comm)
        zero.zeroEntries()
        layout = [[self._matrix(rows), T.transpose(PETSc.Mat())], [T, zero]]
        if self.space.any(inner > 0):
            self._whole = PETSc.Mat().createNest(layout, comm=self._comm).convert("aij")
        else:
            self._whole = layout[0][0]
        self._whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        with suppress(PETSc.Error):
            self._factorise_anew()
            if not self.space.any(self._pc.getFailedReason() != 0):
                return bool(self._factor.getMumpsInfog(12) == self._comm.allreduce(inner))
        return False

    def _factorise_anew(self) -> None:
        options = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,
            "mat_mumps_icntl_13": 1,  # it counts the negative pivots
            "mat_mumps_icntl_20": 0,  # selected inversion needs the loads on one rank
        }
        if self.space.any(self._size > self.space.size):  # MUMPS's pairing crashes on one entry
            options.update(mat_mumps_icntl_12=2, mat_mumps_icntl_6=5)  # 2 × 2 pivots stay together
        manager = OptionsManager(options, options_prefix="firedrake_bilinear_prior")
        self._pc = PETSc.PC().create(self._comm)
        self._pc.setOperators(self._whole)
        manager.set_from_options(self._pc)
        self._work.factorisations += 1
        with manager.inserted_options():
            self._pc.setUp()
        self._factor = self._pc.getFactorMatrix()

    def _is_regular(self, diagonal: Array, shift: float) -> bool:
        """Whether R's softest direction is stiffer than the first shift alone would make it."""
        space = self.space
        load = diagonal * (1 + space.wave(0))
        x = self._solve(load[None])[0]
        least = 1e2 * self.shifts[0] * space.sum(diagonal * x**2)
        return shift > self.shifts[0] or space.sum(load * x) >= least

    def _solve(self, loads: Array) -> Array:
        responses = np.empty((len(loads), self.space.size))
        for first in range(0, len(loads), self.batch):
            part = slice(first, first + self.batch)
            responses[part] = solve_rows(self._factor, loads[part])[:, : self.space.size]
        return responses * self.nodes


class _SquareRoot:
    """L with L Lᵀ = W, on the first rank. PETSc can only solve with its factors, not multiply."""

    #: The share of the diagonal that lets a singular W be factorised.
    shift = 1e-11

    def __init__(self, rows: Any, comm: Any) -> None:
        self._comm, self._sizes = comm, comm.allgather(rows.shape[0])
        parts = comm.gather(rows)
        self._factor = self._factorised(sparse.vstack(parts, format="csc")) if parts else None
        if comm.bcast(self._factor is None):
            raise _Unfit

    def samples(self, rng: np.random.Generator, count: int) -> Array:
        """This rank's entries of L ξ, as rows."""
        parts = None
        if self._factor is not None:
            loads = self._factor @ rng.standard_normal((self._factor.shape[1], count))
            parts = np.split(loads, np.cumsum(self._sizes)[:-1])
        return self._comm.scatter(parts).T

    def _factorised(self, W: Any) -> Any:
        if np.any(W.diagonal() < 0):
            return None
        pick = sparse.eye_array(W.shape[0], format="csc")[:, W.diagonal() > 0]
        W = pick.T @ W @ pick
        W = (W + self.shift * sparse.diags_array(W.diagonal())).tocsc()
        try:
            lu = splu(W, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        if np.any((pivots := lu.U.diagonal()) <= 0) or np.any(lu.perm_r != lu.perm_c):
            return None
        return pick @ (lu.L.tocsr()[lu.perm_r] @ sparse.diags_array(np.sqrt(pivots)))


def _diagonal(rows: Any, comm: Any) -> Array:
    return sparse.csr_array(rows).diagonal(comm.exscan(rows.shape[0]) or 0)


def _diagonal_matrix(entries: Array, comm: Any) -> Any:
    return on_the_diagonal(sparse.diags_array(entries.astype(float), format="csr"), comm)
