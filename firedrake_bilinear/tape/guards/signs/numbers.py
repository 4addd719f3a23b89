"""Numbers that depend on a control, and that UFL may have frozen into a form as plain floats."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_bilinear.arrays import is_real, read
from firedrake_bilinear.tape.history.graph import downstream
from firedrake_bilinear.tape.history.operands import (
    boundary_number,
    boundary_values,
    conditions,
    describe,
    expressions,
    is_a,
)
from firedrake_bilinear.tape.history.record import was_pruned
from firedrake_bilinear.tape.history.timeline import Timeline, parameters_of

#: UFL simplifies these away, so that a form does not show them.
_INVISIBLE = (0.0, 1.0)
_MEND = 'assign() it to a Function in FunctionSpace(mesh, "R", 0), and use that'


def frozen_numbers(timeline: Timeline) -> list[str]:
    """A frozen number shows as a literal of the same value, or by having no other use."""
    numbers = [node for node in timeline.moved if isinstance(node.output, float)]
    numbers.sort(key=lambda node: (timeline.time(node), float(node.output)))
    forms = [block for block in timeline.needed if _parts(block)]
    if not forms:
        return []
    used = _used(timeline)
    parameters = parameters_of(timeline.tape)
    doubts = [
        f"The {f'parameter {node.output:g}' if node in parameters else f'number control {i}'} "
        "enters no Function. If a form or a limit holds it, UFL has made it a plain float, which "
        f"the optimiser keeps fixed: {_MEND}."
        for i, node in enumerate(timeline.controls)
        if isinstance(node.output, float) and _may_be_frozen(node, timeline)
    ]
    for node in numbers:
        is_unused = node not in used and node in timeline.producer
        if is_unused and abs(node.output) in _INVISIBLE and timeline.precedes(node, forms[-1]):
            doubts.append(
                f"The number {node.output:g} from {describe(timeline.producer[node])} depends on "
                "the control, and nothing on the tape uses it. That is fine if it is only printed. "
                f"If a later form holds it, UFL has made it a plain float: {_MEND}."
            )
            break
    # Pruning drops the unused numbers, and all signs of when they were computed.
    unused = (
        timeline.time(node) for node in numbers if node not in used and node in timeline.producer
    )
    since = -1.0 if was_pruned(timeline.tape) else min(unused, default=math.inf)
    return doubts or [*_matches(numbers, used, timeline), *_strangers(since, numbers, timeline)][:1]


def _used(timeline: Timeline) -> set[Any]:
    """The versions that J or anything else than arithmetic is computed from."""
    used = set(timeline.targets)
    for block in reversed(timeline.position):
        if not (is_a(block, "AdjFloatExprBlock") and used.isdisjoint(block.get_outputs())):
            used.update(block.get_dependencies())
    return used


def _may_be_frozen(control: Any, timeline: Timeline) -> bool:
    """Whether the tape shows no sign of what the control is for, or could not show it."""

    def after(sources: Any) -> list[Any]:
        return downstream(timeline.needed, sources, timeline.reads, lambda b: b.get_outputs())

    own = after([control])
    if any(not is_a(block, "AdjFloatExprBlock", "Observation") for block in own):
        return False
    integrals = [n for b in timeline.needed if is_a(b, "AssembleBlock") for n in b.get_outputs()]
    mixed = set(own).intersection(after(integrals))
    is_coupled = any(is_a(block, "Excess") for block in own) or any(
        is_a(block, "Observation") or not block._operator.expr.is_Add
        for block in mixed
        if is_a(block, "Observation") or _joins(block, control, own, timeline)
    )
    # A weight of 1 that multiplies an integral has shown what it is for.
    is_hidden = abs(control.output) in _INVISIBLE and control not in parameters_of(timeline.tape)
    return is_hidden or not is_coupled


def _joins(block: Any, control: Any, own: list[Any], timeline: Timeline) -> bool:
    """Whether ``block`` combines the control with a result of the model, and not with a datum."""
    others = (n for n in block.get_dependencies() if n is not control and n in timeline.producer)
    return any(timeline.producer[node] not in own for node in others)


def _matches(numbers: list[Any], used: set[Any], timeline: Timeline) -> Iterator[str]:
    by_value = {abs(float(n.output)): n for n in numbers[::-1] if abs(n.output) not in _INVISIBLE}
    seen: set[int] = set()  # a solver's forms come up at every step
    coincidences: set[float] = set()
    for block in timeline.needed if by_value else ():
        literals = set(_literals_of(block, seen))
        for number in sorted({*literals, *_data_of(block, timeline)}):
            if (node := by_value.get(abs(number))) is None:
                continue
            if not timeline.precedes(node, block):
                coincidences.add(number)  # the script had this number before it was computed
                continue
            is_derived = is_a(timeline.producer.get(node), "AdjFloatExprBlock")
            is_assigned = is_a(
                timeline.first_reader(node), "FunctionAssignBlock", "ConstantAssignBlock"
            )
            is_computed = node in used and node in timeline.producer
            is_chance = is_computed and (is_derived or is_assigned or number in coincidences)
            is_explained = number not in literals or is_chance
            if not (_is_round(number) and is_explained):
                yield (
                    f"The number {number:.6g} in {describe(block)} enters as a plain float, and "
                    "equals one that depends on the control. If they are the same, the optimiser "
                    f"holds it fixed by mistake: {_MEND}."
                )


def _strangers(since: float, numbers: list[Any], timeline: Timeline) -> Iterator[str]:
    """Floats that nobody would type, and that first appear after an unused number."""
    known, seen = {abs(float(node.output)) for node in numbers}, set[int]()
    for block in timeline.needed if since < math.inf else ():
        plain = (n for n in block.get_dependencies() if _is_plain_float(n, timeline))
        found = {
            *_literals_of(block, seen),
            *_data_of(block, timeline),
            *(float(n.output) for n in plain),
        }
        for number in sorted(x for x in found if abs(x) not in known):
            known.add(abs(number))
            if timeline.time(block) > since and not _is_typed(number):
                yield (
                    f"The number {number:.6g} in {describe(block)} enters as a plain float, and "
                    "follows one that depends on the control and has no use on the tape. If it was "
                    "computed from that, as by UFL's sqrt or exp, the optimiser holds it fixed by "
                    f"mistake: use NumPy's functions, which are taped. For a form, {_MEND}."
                )


def _is_typed(number: float) -> bool:
    """Whether it is a decimal, or a simple number times a power of π, or the root of that."""
    if not 1e-100 < abs(number) < 1e100 or _is_round(number):
        return True
    simpler = (number**power / math.pi**k for power in (1, 2) for k in range(-2, 5))
    return any(
        _is_round(x, 4) or math.isclose(x, Fraction(x).limit_denominator(10_000), rel_tol=1e-14)
        for x in simpler
    )


def _is_round(number: float, digits: int = 8) -> bool:
    return math.isclose(number, float(f"{number:.{digits}g}"), rel_tol=1e-14)


def _is_plain_float(node: Any, timeline: Timeline) -> bool:
    is_taped = node.creation_timestep >= 0 or node in timeline.moved
    return isinstance(node.output, float) and not is_taped


def _parts(block: Any) -> list[Any]:
    """The forms and expressions of a block."""
    bcs = (bc for bc in conditions(block) if boundary_number(bc) is None)
    values = (value for bc in bcs for value in boundary_values(bc))
    own = (getattr(block, name, None) for name in ("expr", "limit"))
    return [part for part in (*expressions(block), *own, *values) if part is not None]


def _literals_of(block: Any, seen: set[int]) -> Iterator[float]:
    for part in _parts(block):
        if not (isinstance(part, ufl.Form) and id(part) in seen):
            seen.update([id(part)] if isinstance(part, ufl.Form) else [])
            yield from _literals(part)


def _data_of(block: Any, timeline: Timeline) -> Iterator[float]:
    for item in timeline.operands(block):
        is_number = isinstance(item, fd.Constant) or is_real(item.function_space())
        nodes = timeline.source(item, block).nodes if is_number else ()
        if is_number and not any(n in timeline.producer or n in timeline.moved for n in nodes):
            yield from read(item).tolist()
    # Dividing J by its first value is common, and deliberate.
    if not is_a(block, "AdjFloatExprBlock"):
        yield from (
            float(n.output) for n in block.get_dependencies() if _is_plain_float(n, timeline)
        )


def _literals(expression: Any) -> list[float]:
    if isinstance(expression, ufl.FormSum):
        parts = (*expression.components(), *expression.weights())
    elif isinstance(expression, ufl.Form):
        parts = tuple(integral.integrand() for integral in expression.integrals())
    elif isinstance(expression, ufl.core.expr.Expr):
        found = traverse_unique_terminals(expression)
        return [float(t) for t in found if isinstance(t, ufl.classes.FloatValue)]
    else:
        return [expression] if isinstance(expression, float) else []
    return [number for part in parts for number in _literals(part)]
