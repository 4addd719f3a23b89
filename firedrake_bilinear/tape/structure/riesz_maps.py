"""What the ``riesz_map`` of a control says: an inner product, and the nodes that must not move."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from pyadjoint.enlisting import Enlist
from ufl.algorithms import expand_derivatives, extract_type

from firedrake_bilinear.arrays import is_real, owned_entries


def inner_product(control: Any, needs_h1: bool) -> Any:
    """The map's bilinear form, if it has derivatives. Otherwise H¹, where that is needed."""
    if not isinstance(control.control, fd.Function):
        return None
    given, space = control.riesz_map, control.control.function_space()
    form = getattr(given, "_inner_product", None) if isinstance(given, fd.RieszMap) else None
    if isinstance(form, ufl.Form) and extract_type(expand_derivatives(form), ufl.classes.Grad):
        return form
    is_smooth = all(V.ufl_element() in ufl.H1 and not is_real(V) for V in space)
    if not (is_smooth and (needs_h1 or str(given) == "H1")):
        return None
    u, v, mesh = fd.TrialFunction(space), fd.TestFunction(space), space[0].mesh()
    area = 1.0  # for the two terms to have the same unit
    if str(given) != "H1":
        area = fd.assemble(fd.Constant(1.0) * fd.dx(mesh)) ** (2 / mesh.topological_dimension)
    return (fd.inner(u, v) + fd.Constant(area) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx


def held_nodes(control: Any) -> Any:
    """Whether each entry that this rank owns is a Dirichlet node, where no gradient moves it."""
    if not (isinstance(control.riesz_map, fd.RieszMap) and control.riesz_map._bcs):
        return False
    free = fd.Function(control.control.function_space()).assign(1.0)
    for bc in Enlist(control.riesz_map._bcs):
        bc.zero(free)
    return owned_entries(free) == 0


def riesz_representative(control: Any, dual: Any) -> Any:
    return control.control._ad_convert_riesz(dual, riesz_map=control.riesz_map)
