"""Which blocks a functional needs, and which version of each quantity they saw.

pyadjoint records no dependency on a Constant in a form, or on a Function inside a
boundary expression. The order of the tape still tells which assignment came last.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock

from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.forms.terminals import terminals
from firedrake_bilinear.tape.replay.graph import downstream, upstream

_MESH_BLOCKS = (stock.MeshInputBlock, stock.MeshOutputBlock)


class Timeline:
    def __init__(self, rf: Any) -> None:
        self.controls = [control.block_variable for control in rf.controls]
        everything = list(rf.tape.get_blocks())
        self._position = {block: position for position, block in enumerate(everything)}
        self.producer = {node: block for block in everything for node in block.get_outputs()}
        self._writes: dict[int, list[tuple[int, Any]]] = defaultdict(list)
        self._initial = {
            id(node.output): node for node in self.controls if node not in self.producer
        }
        for position, block in enumerate(everything):
            for node in block.get_dependencies():
                if id(node.output) not in self._writes:
                    self._initial.setdefault(id(node.output), node)
            for node in block.get_outputs():
                self._writes[id(node.output)].append((position, node))
        self._varying: set[int] = set()
        #: The blocks between the controls or the data and the functional, in order.
        self.blocks = self._needed(everything, rf)
        self._varying = self._varying_constants(self.blocks)
        if self._varying:  # their assignments are needed too
            self.blocks = self._needed(everything, rf)
        needed = set(self.blocks)
        #: The other blocks that depend on a control, such as diagnostics.
        self.bystanders = [b for b in blocks_moved_by(everything, self.controls) if b not in needed]

    def version(self, terminal: Any, block: Any) -> Any:
        """The block variable of ``terminal`` that ``block`` saw, or ``None`` for its live value."""
        if isinstance(terminal, fd.Constant) and id(terminal) not in self._varying:
            return None
        node = self._last_write(terminal, block) or self._initial.get(id(terminal))
        if node is None and id(terminal) in self._varying:
            raise InputError(
                f"The Constant {terminal.name} changes while the model runs, and pyadjoint did not "
                'record its first value. Use a Function in FunctionSpace(mesh, "R", 0) instead.'
            )
        return node

    def _last_write(self, terminal: Any, block: Any) -> Any:
        writes = self._writes.get(id(terminal), [])
        earlier = bisect_left(writes, self._position[block], key=lambda write: write[0])
        return writes[earlier - 1][1] if earlier else None

    def _needed(self, blocks: list[Any], rf: Any) -> list[Any]:
        def reads(block: Any) -> list[Any]:
            hidden = unrecorded(block, constants=bool(self._varying))
            return [*block.get_dependencies(), *(self.version(t, block) for t in hidden)]

        controls = set(self.controls)
        blocks = [
            block
            for block in blocks
            if not isinstance(block, _MESH_BLOCKS) and controls.isdisjoint(block.get_outputs())
        ]
        return upstream(blocks, [rf.functional.block_variable], reads, lambda b: b.get_outputs())

    def _varying_constants(self, blocks: list[Any]) -> set[int]:
        """The Constants that were assigned between two of their uses."""
        if not any(
            isinstance(writes[0][1].output, fd.Constant) for writes in self._writes.values()
        ):
            return set()
        seen = defaultdict(set)
        for block in blocks:
            for terminal in unrecorded(block, constants=True):
                if isinstance(terminal, fd.Constant):
                    seen[id(terminal)].add(self._last_write(terminal, block))
        return {constant for constant, versions in seen.items() if len(versions) > 1}


def blocks_leading_to(blocks: Sequence[Any], node: Any) -> list[Any]:
    return upstream(blocks, [node], lambda b: b.get_dependencies(), lambda b: b.get_outputs())


def blocks_moved_by(blocks: Sequence[Any], controls: Sequence[Any]) -> list[Any]:
    """The blocks whose results change with the block variables ``controls``, in order."""
    given = set(controls)
    later = [block for block in blocks if given.isdisjoint(block.get_outputs())]
    return downstream(later, given, lambda b: b.get_dependencies(), lambda b: b.get_outputs())


def boundary_expression(block: Any) -> Any:
    """The value that the condition of a ``DirichletBCBlock`` was given."""
    return block.get_outputs()[0].output._original_arg


def unrecorded(block: Any, constants: bool) -> Iterator[Any]:
    if isinstance(block, stock.DirichletBCBlock):
        if isinstance(value := boundary_expression(block), ufl.core.expr.Expr):
            yield from terminals(value)
    elif constants:
        for name in ("form", "lhs", "rhs"):
            form = getattr(block, name, None)
            for part in form.components() if isinstance(form, ufl.FormSum) else [form]:
                if isinstance(part, ufl.Form | ufl.Interpolate):
                    yield from (t for t in terminals(part) if isinstance(t, fd.Constant))
