"""Which blocks a functional needs, and which version of each quantity they saw.

pyadjoint lists no dependency on a Constant in a form, on anything inside a boundary expression
or a sum of forms, on the mesh of an interpolation, or on a write through another view of the same
memory. The order of the tape still tells which write came last.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import FIELDS, read

from .graph import downstream, upstream
from .operands import boundary_number, conditions, is_a, meshes_of, operands
from .options import may_keep_entries
from .storage import buffers, covers, overlaps

#: Blocks that hand on what is in memory already. The others write.
_VIEWS = ("SubfunctionBlock", "FunctionMergeBlock")
_SKIPPED = ("MeshInputBlock", "MeshOutputBlock", "DirichletBCBlock")
#: For the version of a Constant that the model used: its versions and its value at first sight.
_AS_LEFT: WeakKeyDictionary[Any, tuple[int, list[float]]] = WeakKeyDictionary()
#: The versions whose values the user sets, even where a block has computed them. A tape cannot be
#: a weak key, so they are kept under the block of a functional.
PARAMETERS: WeakKeyDictionary[Any, tuple[Any, ...]] = WeakKeyDictionary()


class Source(NamedTuple):
    """What a Function or a Constant held when a block read it."""

    #: Its version. Without one it is data, whose live value holds unless ``is_lost``.
    node: Any = None
    #: Later writes to its memory through other Functions, in order.
    overlays: tuple[Any, ...] = ()
    #: Whether the model overwrote it later, and nothing recorded this value.
    is_lost: bool = False

    @property
    def nodes(self) -> list[Any]:
        return [*([self.node] if self.node else []), *self.overlays]


class Timeline:
    """``targets`` are the block variables of the functional and of each observation."""

    def __init__(self, rf: Any, observations: Sequence[Any] = ()) -> None:
        self.tape, self.observations, self.comm = rf.tape, list(observations), communicator(rf)
        #: Whether every block is the model's, and none comes from the script around it.
        self.is_whole_model = getattr(rf.tape, "is_whole_model", False)
        self.controls = controls = [control.block_variable for control in rf.controls]
        self.parameters = [node for node in parameters_of(rf.tape) if node not in controls]
        functional = rf.functional.block_variable
        self.targets = targets = [functional, *(seen.get_outputs()[0] for seen in observations)]
        recorded = list(rf.tape.get_blocks())
        timed = [
            *enumerate(recorded),
            *((seen.position(rf.tape) - 0.5, seen) for seen in observations),
        ]
        everything = [block for _, block in sorted(timed, key=_when)]
        self.position = {block: position for position, block in enumerate(everything)}
        self.producer = {node: block for block in everything for node in block.get_outputs()}
        observed = (node for seen in observations for node in seen.get_dependencies())
        self._end = (
            math.inf if self.is_whole_model else max(map(self.time, (functional, *observed)))
        )
        #: The meshes whose coordinates are taped values, like any other Function.
        self.written_meshes = _written_meshes(everything, controls)
        self._operands = {b: [*operands(b), *self._coordinates_read(b)] for b in everything}
        #: By identity, the entries that an object had before its first write, where they are known.
        self.first_values: dict[int, Any] = dict(getattr(rf.tape, "first_values", {}))
        #: For each Function or Constant its versions, and for each array the writes to it.
        self._versions: dict[int, list[tuple[float, Any]]] = defaultdict(list)
        self._writes: dict[int, list[tuple[float, Any]]] = defaultdict(list)
        self._holders: dict[int, set[int]] = defaultdict(set)
        self._first_reader: dict[Any, Any] = {}
        self._index(everything)

        given = {*controls, *self.parameters}
        blocks = [
            b for b in everything if not self._is_skipped(b) and given.isdisjoint(_outputs(b))
        ]
        self._reads = {block: self._versions_read(block) for block in blocks}
        #: The block variables that depend on a control, and those that depend on a parameter.
        self.moved, self.varied = (self._following(n, blocks) for n in (controls, self.parameters))
        #: Either kind. Nothing among them may be taken for a constant.
        self.changing = self.moved | self.varied
        #: The blocks between the controls or the data and the targets, in order.
        self.blocks = upstream(blocks, targets, self._reads_or_keeps, _outputs)
        needed = set(upstream(self.blocks, targets, self.reads, _outputs))
        #: Those whose results are read, and not merely overwritten.
        self.needed = [block for block in self.blocks if block in needed]
        #: The other blocks that depend on a control or a parameter, such as diagnostics.
        self.bystanders = [b for b in blocks_moved_by(recorded, list(given)) if b not in needed]
        #: The Constants that the model set and used, and that were set again after its end.
        self.reassigned: set[Any] = set()
        self._scripted = self._scripted_constants()

    def reads(self, block: Any) -> list[Any]:
        """The versions that ``block`` read, listed or not."""
        return self._reads[block]

    def time(self, event: Any) -> float:
        """The position of a block, or of the block that gave a version."""
        return self.position.get(self.producer.get(event, event), -1)

    def precedes(self, first: Any, second: Any) -> bool:
        return self.time(first) < self.time(second)

    def source(self, item: Any, block: Any) -> Source:
        """A Constant that the model does not itself change is data: the user may change it."""
        found = self._source(item, block)
        is_listed = found.node in block.get_dependencies()
        if isinstance(item, fd.Constant) and id(item) not in self._scripted and not is_listed:
            return Source()
        return found

    def operands(self, block: Any) -> list[Any]:
        return self._operands[block]

    def is_current(self, node: Any) -> bool:
        """Whether the user's Function still holds this version."""
        item, time = node.output, self.time(node)
        return item.block_variable is node and not self._foreign(item, time, math.inf)

    def is_overwritten(self, node: Any) -> bool:
        """Whether a later block writes to the memory of ``node``."""
        return self._is_written(node.output, node, math.inf)

    def is_rewritten(self, item: Any, after: Any) -> bool:
        """Whether the model itself writes to ``item``, ``after`` a block or a version."""
        return self._is_written(item, after, self._end)

    def is_written_between(self, item: Any, first: Any, last: Any) -> bool:
        return self._is_written(item, first, self.time(last))

    def was_saved_late(self, node: Any) -> bool:
        """Whether a write through another view came before the checkpoint of ``node``."""
        reader = self._first_reader.get(node)
        if reader is None or node not in self.producer:
            return False
        return bool(self._foreign(node.output, self.time(node), self.position[reader]))

    def is_moved(self, item: Any) -> bool:
        """Whether the last value of a Function depends on a control."""
        return item.block_variable in self.moved or not self.moved.isdisjoint(
            self._foreign(item, -1, math.inf)
        )

    def may_keep_moved_entries(self, block: Any) -> bool:
        """Whether it assigns over what depends on a control. The tape would not show a subset."""
        if not is_a(block, "FunctionAssignBlock"):
            return False
        return not self.changing.isdisjoint(self._source(_outputs(block)[0].output, block).nodes)

    def is_reached(self, seen: Any) -> bool:
        """Whether a control changes an observed quantity."""
        return seen.get_outputs()[0] in self.moved

    def first_reader(self, node: Any) -> Any:
        return self._first_reader.get(node)

    def first_value(self, item: Any) -> Any:
        """The entries of ``item`` before its first write, if the tape itself took note of them."""
        return self.first_values.get(id(item))

    def assigned_values(self, item: Any) -> list[Any]:
        """The versions of ``item`` that blocks wrote."""
        return [node for _, node in self._versions[id(item)] if node in self.producer]

    def first_write(self, item: Any) -> Any:
        """The block variable that ends the first value of ``item``."""
        own = [node for _, node in self._versions.get(id(item), [])]
        return (own or self._foreign(item, -1, math.inf))[0]

    def is_assigned_afterwards(self, item: Any) -> bool:
        return any(self.time(node) > self._end for node in self.assigned_values(item))

    def _following(self, nodes: Sequence[Any], blocks: list[Any]) -> set[Any]:
        later = downstream(blocks, nodes, self.reads, _outputs)
        return {*nodes, *(node for block in later for node in block.get_outputs())}

    def _is_written(self, item: Any, after: Any, end: float) -> bool:
        return any(
            self.time(after) < time <= end
            and later is not after
            and (later.output is item or overlaps(later.output, item))
            for buffer in buffers(item)
            for time, later in self._writes.get(buffer, ())
        )

    def _coordinates_read(self, block: Any) -> list[Any]:
        meshes = meshes_of(block) if self.written_meshes else ()
        return [mesh.coordinates for mesh in meshes if mesh in self.written_meshes]

    def _is_skipped(self, block: Any) -> bool:
        """Each use of a mesh's coordinates makes a version of them, which copies the last."""
        if is_a(block, "MeshInputBlock"):
            return not any(self._source(item, block).nodes for item in self._operands[block])
        return is_a(block, *_SKIPPED)

    def _index(self, blocks: list[Any]) -> None:
        known = set(self.producer)
        for position, block in enumerate(blocks):
            for node in block.get_dependencies():
                self._first_reader.setdefault(node, block)
                if node not in known:
                    known.add(node)
                    versions = self._versions[id(node.output)]
                    versions.append((position - 0.5 if versions else -1, node))
            for node in block.get_outputs():
                self._versions[id(node.output)].append((position, node))
                if not is_a(block, *_VIEWS, *_SKIPPED):
                    for buffer in buffers(node.output):
                        self._writes[buffer].append((position, node))
            for item in self._touched(block):
                for buffer in buffers(item):
                    self._holders[buffer].add(id(item))
        for node in (*self.controls, *self.parameters):
            time = self._appearance(node, blocks)
            if node not in known:
                self._versions[id(node.output)].insert(0, (-1, node))
            for buffer in buffers(node.output):
                self._holders[buffer].add(id(node.output))
                self._writes[buffer].append((time, node))
                self._writes[buffer].sort(key=_when)

    def _touched(self, block: Any) -> list[Any]:
        nodes = (*block.get_dependencies(), *block.get_outputs())
        return [*(node.output for node in nodes), *self._operands[block]]

    def _appearance(self, control: Any, blocks: list[Any]) -> float:
        """When a control takes effect. A view that no block names does so before its first use."""
        if control in self.producer or control in self._first_reader:
            return self.position.get(self.producer.get(control), -1)
        mine = set(buffers(control.output))
        if all(self._holders[buffer] <= {id(control.output)} for buffer in mine):
            return -1
        for position, block in enumerate(blocks):
            items = (*(node.output for node in block.get_dependencies()), *self._operands[block])
            if not is_a(block, "FunctionMergeBlock") and any(mine & set(buffers(f)) for f in items):
                return position - 0.5
        return -1

    def _source(self, item: Any, block: Any) -> Source:
        now, versions = float(self.position[block]), self._versions.get(id(item), [])
        earlier = bisect_left(versions, now, key=_when)
        listed = next((node for node in block.get_dependencies() if node.output is item), None)
        time, node = versions[earlier - 1] if earlier else (-1, None)
        if listed is not None and listed is not node:
            time, node = self.time(listed), listed
        # A merge puts the write that precedes it into the whole Function by itself.
        is_merge = is_a(block, "FunctionMergeBlock")
        overlays = self._foreign(item, time, now - is_merge)
        if node is not None or any(covers(write.output, item) for write in overlays):
            return Source(node, overlays)
        return Source(None, overlays, bool(versions or self._foreign(item, now, math.inf)))

    def _foreign(self, item: Any, start: float, end: float) -> tuple[Any, ...]:
        """The writes to the memory of ``item`` through other Functions, from ``start`` on."""
        found: dict[Any, float] = {}
        for buffer in buffers(item):
            if len(self._holders.get(buffer, ())) > 1:
                writes = self._writes.get(buffer, [])
                first, last = (bisect_left(writes, time, key=_when) for time in (start, end))
                for time, node in writes[first:last]:
                    if node.output is not item and overlaps(node.output, item):
                        found[node] = time
        nodes = sorted(found, key=found.__getitem__)
        whole = [i for i, node in enumerate(nodes) if covers(node.output, item)]
        return tuple(nodes[max(whole, default=0) :])

    def _versions_read(self, block: Any) -> list[Any]:
        listed = block.get_dependencies()
        items = [
            *(n.output for n in listed if isinstance(n.output, FIELDS)),
            *self._operands[block],
            *(node.output for node in block.get_outputs() if may_keep_entries(block)),
        ]
        distinct = {id(item): item for item in items}.values()
        unlisted = (node for item in distinct for node in self._source(item, block).nodes)
        return [*listed, *unlisted, *filter(None, map(boundary_number, conditions(block)))]

    def _reads_or_keeps(self, block: Any) -> list[Any]:
        """A solve starts from what its Function held, and an interpolation may keep some of it."""
        output = block.get_outputs()[0].output
        kept = self._source(output, block).nodes if isinstance(output, FIELDS) else []
        return [*self._reads[block], *kept]

    def _scripted_constants(self) -> set[int]:
        """The Constants that the model assigns after using them, or sets from what changes."""
        scripted = set()
        for block in self.needed:
            for item in self._operands[block]:
                if isinstance(item, fd.Constant) and id(item) not in scripted:
                    times = (time for time, _ in self._versions.get(id(item), []))
                    changes = any(self.position[block] < time <= self._end for time in times)
                    used = self._source(item, block).node
                    if changes or used in self.changing or self._is_reassigned(used):
                        scripted.add(id(item))
        return scripted

    def _is_reassigned(self, used: Any) -> bool:
        """The model that set a Constant may also set it after J. Later changes are the user's."""
        block: Any = self.producer.get(used)
        if not is_a(block, "ConstantAssignBlock") or block.assigned_list:
            return False
        item, value = used.output, read(block.get_dependencies()[0].saved_output)
        state = len(self._versions[id(item)]), read(item).tolist()
        is_as_left = _AS_LEFT.setdefault(used, state) == state
        if is_as_left and self.is_assigned_afterwards(item) and np.any(read(item) != value):
            self.reassigned.add(item)
        return item in self.reassigned


def parameters_of(tape: Any) -> tuple[Any, ...]:
    blocks = tape.get_blocks() if tape is not None and PARAMETERS else ()
    return tuple(dict.fromkeys(node for block in blocks for node in PARAMETERS.get(block, ())))


def communicator(rf: Any) -> Any:
    """The ranks that run the model."""
    blocks = rf.tape.get_blocks() if hasattr(rf, "tape") else ()
    items = chain(
        (control.control for control in rf.controls),
        (node.output for block in blocks for node in block.get_dependencies()),
    )
    kinds = (*FIELDS, fd.MeshGeometry)
    return next((item.comm for item in items if isinstance(item, kinds)), fd.COMM_WORLD)


def blocks_moved_by(blocks: Sequence[Any], controls: Sequence[Any]) -> list[Any]:
    """The blocks whose results change with the block variables ``controls``, in order."""
    given = set(controls)
    later = [block for block in blocks if given.isdisjoint(block.get_outputs())]
    return downstream(later, given, lambda b: b.get_dependencies(), _outputs)


def _written_meshes(blocks: Sequence[Any], controls: Sequence[Any]) -> list[Any]:
    writers = (block for block in blocks if not is_a(block, *_VIEWS, *_SKIPPED))
    nodes = chain(controls, *map(_outputs, writers))
    written = {buffer for node in nodes for buffer in buffers(node.output)}
    items = (node.output for block in blocks for node in block.get_dependencies())
    meshes = dict.fromkeys(item for item in items if isinstance(item, fd.MeshGeometry))
    return [mesh for mesh in meshes if not written.isdisjoint(buffers(mesh.coordinates))]


def _outputs(block: Any) -> list[Any]:
    return block.get_outputs()


def _when(event: tuple[float, Any]) -> float:
    return event[0]
