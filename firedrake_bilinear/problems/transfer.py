"""Controls and multipliers on another mesh of a hierarchy."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from firedrake_bilinear.arrays import is_real
from firedrake_bilinear.controls.elements import embedded, is_nodal, restore_embedded
from firedrake_bilinear.solver.result import Result


def moved_to(mesh: Any, start: Any) -> Any:
    """A start on ``mesh``, from one on any mesh of its hierarchy."""
    if not isinstance(start, fd.Function):
        return start
    space = start.function_space()
    hierarchy, level = get_level(space[0].mesh())
    if hierarchy is not get_level(mesh)[0] or space[0].mesh() is mesh:
        return start
    here = space.reconstruct(mesh=mesh)
    if level < get_level(mesh)[1]:
        return fd.Function(here, name=start.name()).assign(prolong(start, here))
    coarse = fd.Function(here, name=start.name())
    for source, target in zip(start.subfunctions, coarse.subfunctions, strict=True):
        if is_real(source.function_space()):
            target.assign(float(source))
        else:
            fd.inject(source, target)
    return coarse


def finer_control(coarse: Any, own: Any) -> Any:
    """``own`` is the finer level's start, which stays if ``coarse`` cannot be prolonged."""
    if isinstance(coarse, float):
        return coarse
    are_fields = isinstance(coarse, fd.Function) and isinstance(own, fd.Function)
    finer = prolong(coarse, own.function_space()) if are_fields else None
    return own if finer is None else fd.Function(finer.function_space(), finer.dat, own.name())


def finer_multipliers(result: Result, zeros: list[Any]) -> list[Any]:
    """A multiplier is a density, so it is prolonged as a Function is."""
    if len(result.constraint_multipliers) != len(zeros):
        return []

    def finer(coarse: Any, zero: Any) -> Any:
        if not isinstance(zero, fd.Function):
            return (
                coarse
                if not isinstance(coarse, fd.Function) and np.shape(coarse) == np.shape(zero)
                else zero
            )
        is_alike = isinstance(coarse, fd.Function) and coarse.ufl_element() == zero.ufl_element()
        prolonged = prolong(coarse, zero.function_space()) if is_alike else None
        return zero if prolonged is None else prolonged

    return list(map(finer, result.constraint_multipliers, zeros))


def prolong(coarse: Any, space: Any) -> Any:
    """``coarse`` in ``space``, or ``None`` if no hierarchy leads from its mesh to that one."""
    fine = fd.Function(space)
    for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        old, new = (function.function_space().mesh() for function in (source, target))
        (first, low), (second, high) = get_level(old), get_level(new)
        if is_real(source.function_space()):
            target.assign(float(source))
        elif old is new:
            target.assign(source)
        elif first is not None and first is second and low < high:
            _prolong_field(source, target)
        else:
            return None
    return fine


def _prolong_field(source: Any, target: Any) -> None:
    if is_nodal(source.function_space()):
        fd.prolong(source, target)
    else:  # through a nodal space that holds it
        coarse = embedded(source)
        fine = fd.Function(coarse.function_space().reconstruct(mesh=target.function_space().mesh()))
        fd.prolong(coarse, fine)
        restore_embedded(fine, target)
