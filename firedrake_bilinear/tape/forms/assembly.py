"""Assembling one 0-form or 1-form over and over, with as little Python as possible."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake import tsfc_interface
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyop2 import compilation, global_kernel
from pyop2.caching import as_hexdigest
from pyop2.configuration import configuration
from pyop2.mpi import COMM_SELF

from firedrake_bilinear.arrays import Array, is_real, read
from firedrake_bilinear.tape.compilation import compiling

_EVENT = PETSc.Log.Event("BilinearAssemble")


class Assembly:
    """Called, it returns the entries of ``form`` at the present values of its coefficients."""

    def __init__(self, form: Any, compiler: dict | None) -> None:
        self._form, self._compiler = form, compiler

    def __call__(self) -> Array:
        with _EVENT:
            return self._run()

    @property
    def is_cached(self) -> bool:
        """Whether the form compiler has left its kernels on disk."""
        key = tsfc_interface._compile_form_hashkey(self._form, "form", self._compiler or {})
        name = as_hexdigest(key)
        return Path(tsfc_interface._cachedir, name[:2], f"{name[2:]}.pickle").exists()

    def compile(self) -> None:
        """Its last loop first, for another process may be at work on the same form."""
        assembler = self._assembler()
        for parloop in reversed(assembler.parloops(assembler.allocate())):
            _compiled(parloop)

    def _assembler(self) -> Any:
        return get_assembler(
            self._form, form_compiler_parameters=self._compiler, is_base_form_preprocessed=True
        )

    @cached_property
    def _run(self) -> Callable[[], Array]:
        assembler = self._assembler()
        tensor = assembler.allocate()
        is_number = not isinstance(tensor, fd.Cofunction)
        if tensor.comm.size == 1 and (is_number or not any(map(is_real, tensor.function_space()))):
            with compiling():
                loops = [_bare(parloop) for parloop in assembler.parloops(tensor)]
            if is_number:  # each loop adds to a number of its own
                sums = [parloop.arguments[0].data.data for parloop in assembler.parloops(tensor)]
                return lambda: _run_bare(loops, sums).sum(keepdims=True)
            return partial(_run_bare, loops, [dat.data.reshape(-1) for dat in tensor.dat])

        def run() -> Array:
            if is_number:
                return read(assembler.assemble(tensor=tensor))
            # assemble() would first rebuild the dual space, which costs as much as a small kernel.
            for dat in tensor.dat:
                dat.data_wo_with_halos.fill(0)
            assembler.execute_parloops(tensor)
            return read(tensor)

        with compiling():
            run()
        return run


def _run_bare(loops: list[Callable[[], Any]], parts: list[Array]) -> Array:
    for part in parts:
        part.fill(0)
    for loop in loops:
        loop()
    return np.concatenate(parts)


def _bare(parloop: Any) -> Callable[[], Any]:
    """The compiled loop, bound to its arrays, for one rank.

    PyOP2's care for halos takes as long as the loop itself takes on 10,000 triangles.
    """
    loop = _compiled(parloop)
    # ``arglist`` holds bare addresses, so the closure keeps the parloop and its arrays alive.
    arguments = parloop.arglist
    return lambda: loop(0, parloop.iterset.size, *arguments)


def _compiled(parloop: Any) -> Any:
    """Its C function, through PyOP2's caches.

    PyOP2's own loader starts the compiler twice for each kernel, cached or not, to ask its version.
    """
    kernel, comm = parloop.global_kernel, parloop.comm
    if kernel.local_kernel.cpp:
        return global_kernel.compile_global_kernel(kernel, comm)
    family = compilation._compiler or _c_compiler()
    compiler = family(kernel._cppargs, kernel._ldargs, debug=configuration["debug"])
    code = global_kernel._generate_code_from_global_kernel(kernel, comm)
    library = ctypes.CDLL(compilation.make_so(compiler, code, "c", comm))
    compilation.add_profiling_events(library, kernel.local_kernel.events)
    return ctypes.CFUNCTYPE(ctypes.c_int, *kernel.argtypes)((kernel.name, library))


@cache
def _c_compiler() -> Any:
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], COMM_SELF)
