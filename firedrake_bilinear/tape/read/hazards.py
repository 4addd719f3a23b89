"""The cases in which Firedrake's own blocks silently give a wrong number.

The fast tape gets them right. Where it has to leave a block to itself, they are refused.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import firedrake as fd

from firedrake_bilinear.arrays import is_real
from firedrake_bilinear.errors import InputError

from .timeline import unrecorded

_CANNOT_HELP = "and the fast tape cannot take this part of the tape over"


def refuse_wrong_replay(
    blocks: Iterable[Any], producer: dict[Any, Any], moved: Collection[Any]
) -> None:
    """``moved`` holds the block variables that depend on a control."""
    moved_functions = {id(node.output) for node in moved}
    first_values: dict[int, Any] = {}
    for block in blocks:
        for node in block.get_dependencies():
            if isinstance(node.output, fd.DirichletBC) and node in producer:
                values = producer[node].get_dependencies()
                varies = first_values.setdefault(id(node.output), values) != values
                if hasattr(block, "_ad_solvers") and (varies or any(v in moved for v in values)):
                    raise InputError(
                        "Firedrake replays a solver object with its old boundary values, "
                        f"{_CANNOT_HELP}. Call solve() for it instead."
                    )
                listed = {id(value.output) for value in values}
                hidden = set(map(id, unrecorded(producer[node], constants=False))) - listed
                if hidden & moved_functions:
                    raise InputError(
                        "Firedrake does not differentiate an expression in a DirichletBC, "
                        f"{_CANNOT_HELP}. Interpolate it into a Function first."
                    )
            elif node in moved and _broadcasts_in_parallel(block, node.output):
                raise InputError(
                    "In parallel Firedrake gets the derivative of f.assign(number) wrong, "
                    f"{_CANNOT_HELP}. Use f.interpolate(number)."
                )


def _broadcasts_in_parallel(block: Any, source: Any) -> bool:
    if type(block).__name__ != "FunctionAssignBlock" or block.expr is not None:
        return False
    target = block.get_outputs()[0].output.function_space()
    is_number = not isinstance(source, fd.Function) or is_real(source.function_space())
    return bool(is_number and target.comm.size > 1 and not is_real(target))
