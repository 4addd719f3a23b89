"""``project`` does not record its solver's options, and those may have lumped the mass."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_bilinear.arrays import FIELDS, Layout, read
from firedrake_bilinear.tape.history.operands import describe, is_a
from firedrake_bilinear.tape.history.record import is_as_recorded
from firedrake_bilinear.tape.history.timeline import Timeline

#: With fewer entries, two ways of rounding may agree in all of them by chance.
FEWEST_ENTRIES = 8
ROUNDING = 1e-12


def unrecorded_options(projection: Any) -> str:
    return (
        f"The tape does not reproduce {describe(projection)}, whose options it does not record. "
        "Write the projection with solve(), which records them."
    )


def lumped_projection(timeline: Timeline) -> Any:
    """The first block that divided by the row sums of its mass, if there is one.

    A uniform source gives the true projection that way too, so no replay can show it. The rounding
    in the result still tells which sums gave it.
    """
    if timeline.is_whole_model:  # such a tape has noted the options
        return None
    is_recorded, seen = is_as_recorded(timeline), set()
    for block in timeline.needed:
        result = block.get_outputs()[0]
        if not is_a(block, "ProjectBlock") or block.bcs or result not in timeline.moved:
            continue
        if (kind := block.rhs.signature()) in seen:
            continue
        nodes = (n for n in (*block.get_dependencies(), result) if isinstance(n.output, FIELDS))
        values = {node: node.saved_output if is_recorded else node.output for node in nodes}
        y = values.pop(result)
        if Layout(y.function_space()).norm(read(y)):
            seen.add(kind)
            source = ufl.replace(block.rhs, {node.output: f for node, f in values.items()})
            if _divides_by_row_sums(block.lhs, source, y):
                return block
    return None


def _divides_by_row_sums(mass: Any, source: Any, result: Any) -> bool:
    space = result.function_space()
    layout, y, load = Layout(space), read(result), read(fd.assemble(source))
    ones = fd.Function(space).assign(1.0)
    gap = read(fd.assemble(fd.action(mass, ones))) * y - load
    if space.dim() < FEWEST_ENTRIES or not layout.norm(gap) <= ROUNDING * layout.norm(load):
        return False
    is_copy = any(f.function_space() == space for f in source.coefficients())
    if is_copy and layout.sum(y != y[:1]) == 0:
        return False
    matrix = fd.assemble(mass, mat_type="aij").petscmat
    sums = matrix.getRowSum().array
    is_diagonal = layout.norm(sums - matrix.getDiagonal().array) <= ROUNDING * layout.norm(sums)
    with np.errstate(all="ignore"):
        return not is_diagonal and layout.sum(load * (1 / sums) != y) == 0
