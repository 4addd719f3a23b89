"""Assembling one 0-form or 1-form over and over, with as little Python as possible."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyop2.global_kernel import compile_global_kernel

from firedrake_bilinear.arrays import Array, is_real, read


class Assembly:
    """Called, it returns the entries of ``form`` at the present values of its coefficients."""

    def __init__(self, form: Any, compiler: dict | None) -> None:
        self._form, self._compiler = form, compiler

    def __call__(self) -> Array:
        with PETSc.Log.Event("BilinearAssemble"):
            return self._run()

    @cached_property
    def _run(self) -> Callable[[], Array]:
        assembler = get_assembler(
            self._form, form_compiler_parameters=self._compiler, is_base_form_preprocessed=True
        )
        tensor = assembler.allocate()
        if not isinstance(tensor, fd.Cofunction):
            return lambda: read(assembler.assemble(tensor=tensor))
        if tensor.comm.size == 1 and not any(map(is_real, tensor.function_space())):
            loops = [_bare(parloop) for parloop in assembler.parloops(tensor)]
        else:
            loops = [partial(assembler.execute_parloops, tensor)]

        def run() -> Array:
            # assemble() would first rebuild the dual space, which costs as much as a small kernel.
            for dat in tensor.dat:
                dat.data_wo_with_halos.fill(0)
            for loop in loops:
                loop()
            return read(tensor)

        return run


def _bare(parloop: Any) -> Callable[[], Any]:
    """The compiled loop, bound to its arrays, for one rank and no reduction.

    PyOP2's care for halos takes as long as the loop itself takes on 10,000 triangles.
    """
    loop = compile_global_kernel(parloop.global_kernel, parloop.comm)
    # ``arglist`` holds bare addresses, so the closure keeps the parloop and its arrays alive.
    arguments = parloop.arglist
    return lambda: loop(0, parloop.iterset.size, *arguments)
