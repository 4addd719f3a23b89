"""The part of its mesh on which a control acts."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients

from firedrake_bilinear.tape.forms.interpolation import InterpolationTemplate
from firedrake_bilinear.tape.forms.templates import FormTemplate
from firedrake_bilinear.tape.forms.terminals import derivatives_in
from firedrake_bilinear.tape.replay.mesh_step import MeshStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep
from firedrake_bilinear.tape.replay.steps import PointwiseStep, Step
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable

Place = tuple[str, Any]  # a kind of integral, and a marker
_WHOLE: Place = ("cell", "everywhere")


def support_of(control: Variable, steps: Sequence[Step]) -> Any:
    """A measure that covers every use of ``control``, or ``None`` for the whole mesh."""
    if not control.layout or control.layout.repeated or isinstance(control.like, fd.Cofunction):
        return None
    space = control.layout.space
    copies = {control}  # the variables whose nodes are the control's
    places: set[Any] = set()
    for step in steps:
        positions = [i for i in step.active if step.inputs[i] in copies]
        if positions and isinstance(step, MeshStep):  # the inner nodes must make way
            return None
        if positions and _keeps_nodes(step, space):
            copies.add(step.output)
        elif positions:
            places.update(place for i in positions for place in _places(step, i, space[0].mesh()))
            if _WHOLE in places:
                return None
    whole = {kind for kind, marker in places if marker == "everywhere"}
    kept = sorted((p for p in places if p[0] not in whole or p[1] == "everywhere"), key=repr)
    measures = [ufl.Measure(kind, subdomain_id=marker) for kind, marker in kept]
    return reduce(operator.add, measures) if measures else None


def _keeps_nodes(step: Step, space: Any) -> bool:
    """Whether each entry of the result depends on the same entry of the input alone."""
    layout = step.output.layout
    if not layout or layout.space != space:
        return False
    if isinstance(step, TemplateStep) and isinstance(step.template, InterpolationTemplate):
        is_nodal = all(V.finat_element.has_pointwise_dual_basis for V in space)
        return is_nodal and not derivatives_in(step.template.expression)
    return isinstance(step, PointwiseStep)


def _places(step: Step, position: int, mesh: Any) -> list[Place]:
    if isinstance(step, SolveStep):
        template, bcs = step.equation.template, step.equation.bcs
        if (index := position - step.equation.unknown) >= 0:
            return _boundary(bcs[index], mesh) if index < len(bcs) else [_WHOLE]
    elif isinstance(step, TemplateStep) and isinstance(step.template, FormTemplate):
        template = step.template
    else:
        return [_WHOLE]
    control, places = template.slots[position].placeholder, []
    for integral in template.expression.integrals():
        if control in extract_coefficients(integral.integrand()):
            kind, markers = integral.integral_type(), integral.subdomain_id()
            # A derivative on a facet also sees the nodes inside its cell.
            reaches_in = kind != "cell" and derivatives_in(integral.integrand(), control)
            if reaches_in or integral.ufl_domain() is not mesh or integral.subdomain_data():
                return [_WHOLE]
            places += [(kind, m) for m in (markers if isinstance(markers, tuple) else [markers])]
    return places


def _boundary(bc: Any, mesh: Any) -> list[Place]:
    space = bc.function_space()
    # Only for a Lagrange element are the condition's nodes those that live on its facets.
    if mesh.extruded or space.mesh() is not mesh or space.ufl_element() not in ufl.H1:
        return [_WHOLE]
    markers = ["everywhere" if marker == "on_boundary" else marker for marker in bc.sub_domain]
    exterior = {"everywhere", *mesh.exterior_facets.unique_markers}
    interior = mesh.interior_facets
    is_outside = all(marker in exterior for marker in markers) and not any(
        mesh.comm.allreduce(interior.subset((marker,)).size)
        for marker in markers
        if marker != "everywhere"
    )
    return [("exterior_facet", marker) for marker in markers] if is_outside else [_WHOLE]
