"""∂F/∂y of an equation as forms, from which each kind of Jacobian builds its solver."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI

from firedrake_bilinear.arrays import Array, Layout, read, write
from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.forms.assembly import Assembly
from firedrake_bilinear.tape.forms.slot import Slot
from firedrake_bilinear.tape.forms.terminals import expanded, signature, terminals, vanishes

from .solver_options import SolverOptions


class Linearisation:
    """``inputs`` are the terminals of the equation, with the unknown last.

    The forms have placeholders of their own, so that they can stay behind the residual.
    """

    def __init__(
        self,
        residual: Any,
        preconditioner: Any,
        inputs: Sequence[Any],
        bcs: Sequence[Any],
        options: SolverOptions,
    ) -> None:
        unknown = inputs[-1]
        self.space, self.bcs, self.options = unknown.function_space(), list(bcs), options
        self.layout = Layout(self.space)
        form = expanded(fd.derivative(residual, unknown))
        if vanishes(form):
            raise Unrecognised("an equation does not depend on its unknown")
        self.is_linear = unknown not in form.coefficients()
        used = [*terminals(form), *(terminals(preconditioner) if preconditioner else ())]
        place = {id(terminal): i for i, terminal in enumerate(inputs)}
        #: The positions of the inputs that it reads.
        self.reads = list(dict.fromkeys(place[id(terminal)] for terminal in used))
        #: Equal for equations that differ only in their sources, which can share a factorisation.
        self.key: Hashable = (
            self if preconditioner else (signature(form), options.key, conditions_key(bcs))
        )
        self._slots = {inputs[i]: Slot.like(inputs[i]) for i in self.reads}
        mapping = {terminal: slot.placeholder for terminal, slot in self._slots.items()}
        self.form = ufl.replace(form, mapping)
        self.preconditioner = preconditioner and ufl.replace(preconditioner, mapping)
        self._operand = Slot.like(unknown)
        self.state = mapping[unknown] if unknown in mapping else fd.Function(self.space)

    @cached_property
    def homogeneous_bcs(self) -> list[Any]:
        return [bc.reconstruct(g=0) for bc in self.bcs]

    @cached_property
    def assembler(self) -> Any:
        return get_assembler(
            self.form,
            bcs=self.bcs,
            mat_type="aij",
            form_compiler_parameters=self.options.compiler,
            is_base_form_preprocessed=True,
        )

    @cached_property
    def probe(self) -> Array:
        """A vector with no structure."""
        values = np.random.default_rng(self.layout.comm.rank).uniform(-1, 1, self.layout.size)
        for part in self.layout.repeated:
            values[part] = 0.7
        return values

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """The product at the loaded point, with no matrix and no boundary conditions."""
        self._operand.load(x)
        return self._products[transpose]()

    @cached_property
    def _products(self) -> list[Assembly]:
        forms = (self.form, fd.adjoint(self.form))
        operand = self._operand.placeholder
        return [Assembly(fd.action(form, operand), self.options.compiler) for form in forms]

    @cached_property
    def nullspace(self) -> list[Array]:
        """An orthonormal basis of the user's nullspace."""
        given = self.options.nullspaces["nullspace"]
        basis: list[Array] = []
        is_mixed = isinstance(given, fd.MixedVectorSpaceBasis)
        for part, entries in zip(
            given or (), self.layout.fields if is_mixed else [slice(None)], strict=False
        ):
            if isinstance(part, fd.VectorSpaceBasis):
                for values in (*map(read, part._vecs), *([1.0] if part._constant else [])):
                    vector = np.zeros(self.layout.size)
                    vector[entries] = values
                    vector -= sum(self.layout.sum(vector * b) * b for b in basis)
                    basis.append(vector / self.layout.norm(vector))
        return basis

    def shares_nullspace(self) -> bool:
        """Whether the transpose has the user's nullspace too, at the loaded point."""

        def size(x: Array) -> float:
            image = write(fd.Function(self.space), self.apply(x, transpose=True))
            for bc in self.homogeneous_bcs:
                bc.zero(image)
            return self.layout.norm(read(image))

        return all(size(b) <= 1e-12 * size(b * self.probe) for b in self.nullspace)

    def is_compatible(self, rhs: Array) -> bool:
        """Whether its part in the nullspace is its own rounding, or that of the state's terms."""
        if (part := self.null_part(rhs)) is None:
            return True
        norm = self.layout.norm
        terms = self.apply(read(self.state) * self.probe)
        return norm(part) <= 1e-12 * (norm(rhs) + norm(terms))

    def null_part(self, x: Array | None) -> Array | None:
        parts = [self.layout.sum(x * b) * b for b in self.nullspace] if x is not None else []
        return sum(parts[1:], parts[0]) if parts else None

    def load(self, point: tuple[Array, ...]) -> None:
        for slot, values in zip(self._slots.values(), point, strict=True):
            slot.load(values)

    def diagonal(self, apply: Callable[[Array, bool], Array]) -> Array | None:
        """The entries of ``apply(x, transpose)``, if it is diagonal and none of them is zero."""
        entries = apply(np.ones(self.layout.size), False)
        locally = np.abs(apply(self.probe, False) - entries * self.probe) < 1e-14 * np.abs(entries)
        return entries if self.layout.comm.allreduce(bool(locally.all()), MPI.LAND) else None

    def is_symmetric(
        self, apply: Callable[[Array, bool], Array], diagonal: Array | None = None
    ) -> bool:
        """Whether ``apply(x, transpose)`` is symmetric and its ``diagonal``, if given, positive."""
        product, transposed = apply(self.probe, False), apply(self.probe, True)
        gap = np.abs(product - transposed)
        locally = gap <= 1e-10 * np.abs(product) if diagonal is None else gap < 1e-13 * diagonal
        return bool(self.layout.comm.allreduce(bool(locally.all()), MPI.LAND))


def conditions_key(bcs: Sequence[Any]) -> Hashable:
    """Equal for conditions on the same nodes. A subclass may choose its nodes in any way."""
    return tuple(
        (bc._indices, bc.sub_domain) if type(bc) is fd.DirichletBC else id(bc) for bc in bcs
    )
