"""The variables of a program, as its blocks are translated: every input is accounted for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import ufl
from pyadjoint.block_variable import BlockVariable
from ufl.domain import extract_domains

from firedrake_bilinear.arrays import FIELDS, Array, Layout, read, write
from firedrake_bilinear.errors import InputError, Unrecognised
from firedrake_bilinear.tape.forms.pull_back import Position, feels_geometry
from firedrake_bilinear.tape.forms.terminals import signature, terminals
from firedrake_bilinear.tape.history.meshes import Meshes, Orientation
from firedrake_bilinear.tape.history.operands import describe
from firedrake_bilinear.tape.history.record import (
    FIRST_VALUES,
    PINNED,
    checkpoint_of,
    given_value,
    is_as_recorded,
)
from firedrake_bilinear.tape.history.storage import covers, shared_entries
from firedrake_bilinear.tape.history.timeline import Timeline
from firedrake_bilinear.tape.replay import formulas
from firedrake_bilinear.tape.replay.mesh_step import MeshStep
from firedrake_bilinear.tape.replay.steps import (
    PointwiseStep,
    SpliceStep,
    Step,
    active_positions,
    overlay,
)
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.workspace import Workspace

T = TypeVar("T")


@dataclass(eq=False)
class Leaf:
    """A variable that no step computes. It holds one of: a version on the tape (``node``),
    data that the user may change (``item``), a lost first value (``item`` too), or a literal."""

    variable: Variable
    fetch: Callable[[], Any]
    node: Any = None
    item: Any = None
    is_lost: bool = False
    stamp: Any = None  # the checkpoint that it was last fetched from


class Builder:
    """``steps`` grows as blocks are translated. ``computed`` maps block variables to variables."""

    def __init__(self, timeline: Timeline, workspace: Workspace, meshes: Meshes) -> None:
        self.timeline, self.workspace, self._meshes = timeline, workspace, meshes
        self.is_as_recorded = is_as_recorded(timeline)
        self.steps: list[Step] = []
        self.leaves: list[Leaf] = []
        self.computed: dict[Any, Variable] = {}
        #: What could not be told from the tape, for each block.
        self.doubts: dict[Any, str] = {}
        self.block: Any = None  # that is being translated
        self._variables: dict[Hashable, Variable] = {}
        self._shared: dict[Hashable, Any] = {}

    def share(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._shared:
            self._shared[key] = build()
        return self._shared[key]

    def emit(self, step: Step) -> Variable:
        step.block = self.block
        self.steps.append(step)
        return step.output

    def new(self, like: Any) -> Variable:
        return (
            self.field(like.function_space(), like) if isinstance(like, FIELDS) else Variable(like)
        )

    def field(self, space: Any, like: Any = None) -> Variable:
        if any(V.boundary_set for V in space):
            raise Unrecognised("it uses a restricted function space")
        return Variable(like, self.share(space, lambda: Layout(space)))

    def result(self, node: Any = None) -> Variable:
        """The variable for ``node``, by default the output of the present block."""
        node = node or self.block.get_outputs()[0]
        self._variables[node] = self.computed[node] = self.new(node.output)
        return self._variables[node]

    def take_as_data(self, node: Any) -> None:
        """Use the recorded value of ``node`` from here on, and not the block that gave it."""
        del self._variables[node], self.computed[node]
        if (value := self.recorded(node)) is not None and isinstance(value, FIELDS):
            PINNED[node] = read(value)

    def version(self, node: Any) -> Variable:
        if type(node) is not BlockVariable:
            raise Unrecognised(f"it holds a {type(node).__name__}")
        tape, unaliased = self.timeline.tape, self._meshes.unaliased
        may_be_pinned = node not in self.timeline.parameters  # whose checkpoints have been mended

        def fetch() -> Any:
            is_pinned = may_be_pinned and node in PINNED
            return PINNED[node] if is_pinned else unaliased(given_value(node, tape))

        return self._leaf(node, node.output, fetch, node=node)

    def literal(self, value: float) -> Variable:
        return self._leaf(value, value, lambda: value)

    def fixed(self, space: Any, fetch: Callable[[], Any]) -> Variable:
        """A field of data that the translation itself supplies."""
        self.leaves.append(Leaf(variable := self.field(space), fetch))
        return variable

    def input(self, item: Any) -> Variable:
        """What a Function, a Constant or a float held when the present block read it."""
        if isinstance(item, float):
            return self.literal(item)
        if isinstance(item, Position):
            return self._position(item.function_space().mesh())
        source = self.timeline.source(item, self.block)
        if source.node:
            variable = self.version(source.node)
        elif source.is_lost:
            variable = self._leaf(
                ("lost", id(item)), item, partial(self._first_value, item), item=item, is_lost=True
            )
        else:
            variable = self._leaf(("live", id(item)), item, lambda: item, item=item)
        for later in source.overlays:
            variable = self.share((variable, later), partial(self._overlaid, variable, later, item))
        return variable

    def dependency(self, node: Any) -> Variable:
        return self.input(node.output) if isinstance(node.output, FIELDS) else self.version(node)

    def inputs(self, items: Iterable[Any]) -> list[Variable]:
        variables = [self.input(item) for item in items]
        if any(v.active and not v.layout and v.size > 1 for v in variables):
            raise InputError(
                f"In {describe(self.block)}, a Constant with several entries depends on the "
                'control. Use a Function in FunctionSpace(mesh, "R", 0) for each entry.'
            )
        return variables

    def previous(self, function: Any) -> Variable | None:
        """What ``function`` held before the present block wrote it, if the tape knows."""
        return self.input(function) if self.timeline.source(function, self.block).nodes else None

    def terminals(self, expression: Any, space: Any = None) -> list[Any]:
        """Those of a form, or of an interpolation into ``space``, and its meshes' positions."""
        meshes = self._meshes_felt(expression, space) if self._meshes.moving else ()
        return [*terminals(expression), *self.positions(meshes)]

    def positions(self, meshes: Iterable[Any]) -> list[Position]:
        """Of those that move."""

        def at_rest(mesh: Any) -> Position:
            return write(Position(mesh.coordinates.function_space()), moving[mesh])

        moving = self._meshes.moving
        return [self.share(m, partial(at_rest, m)) for m in dict.fromkeys(meshes) if m in moving]

    def template(self, kind: Any, expression: Any, output: Variable, *rest: Any) -> Variable:
        """A step that evaluates ``expression``, with a template shared by all of its form."""
        items = self.terminals(expression, output.layout and output.layout.space)
        inputs = self.inputs(items)
        return self.emit(
            TemplateStep(
                self.shared_template(kind, expression, items, active_positions(inputs), *rest),
                inputs,
                output,
            )
        )

    def shared_template(
        self, kind: Any, expression: Any, items: list[Any], active: tuple[int, ...], *rest: Any
    ) -> Any:
        def build() -> Any:
            template = kind(expression, items, active, *rest)
            template.differentiate(active)
            return template

        options = tuple(repr(part) if isinstance(part, dict) else part for part in rest)
        return self.share(
            (signature(expression), _order(expression, items), active, options), build
        )

    def formula(self, expression: Any, output: Variable) -> Variable:
        partials, items = formulas.of_assignment(expression)
        return self.emit(PointwiseStep(partials, self.inputs(items), output))

    def weighted_sum(self, terms: Sequence[tuple[Variable, Any]], output: Variable) -> Variable:
        """The weights are numbers, or UFL expressions in Constants and ``R`` Functions."""
        scaled = []
        for variable, weight in terms:
            if isinstance(weight, Real | ufl.classes.RealValue):
                factor = None if float(weight) == 1 else self.literal(float(weight))
            else:
                factor = self.formula(weight, Variable(0.0))
            if factor:
                product = (
                    output
                    if len(terms) == 1
                    else Variable(layout=output.layout)
                    if output.layout
                    else Variable(0.0)
                )
                variable = self.emit(
                    PointwiseStep(
                        formulas.of_pair(ufl.classes.Product), [variable, factor], product
                    )
                )
            scaled.append(variable)
        if scaled[0] is output:
            return output
        return self.emit(PointwiseStep(formulas.of_sum(len(scaled)), scaled, output))

    def recorded(self, node: Any) -> Any:
        """The value that the user's own run gave to ``node``, if that is still known."""
        checkpoint = checkpoint_of(node) if self.is_as_recorded else None
        return node.output if checkpoint is None and self.timeline.is_current(node) else checkpoint

    def _meshes_felt(self, expression: Any, space: Any) -> Sequence[Any]:
        if isinstance(expression, ufl.Form):
            return extract_domains(expression)
        target, moving = space[0].mesh(), self._meshes.moving
        for source in extract_domains(expression):
            is_related = source.submesh_ancestors[-1] is target.submesh_ancestors[-1]
            if source in moving and source is getattr(target, "_parent_mesh", None):
                self.doubts[self.block] = _POINTS_MOVE.format(describe(self.block))
            elif not is_related and (source in moving or target in moving):
                raise Unrecognised("an interpolation between meshes, of which one moves")
        return [*extract_domains(expression), target] if feels_geometry(expression, space) else ()

    def _position(self, mesh: Any) -> Variable:
        source = self.timeline.source(mesh.coordinates, self.block)
        is_data = self.timeline.moved.isdisjoint(self.block.get_outputs())
        if is_data and source.is_lost and self.timeline.first_value(mesh.coordinates) is None:
            raise Unrecognised("a mesh has moved from coordinates that were not recorded")
        if not (coordinates := self.input(mesh.coordinates)).active:
            return coordinates

        def step() -> Variable:
            at_rest, output = self._meshes.moving[mesh], Variable(layout=coordinates.layout)
            orientation = self.share((Orientation, mesh), lambda: Orientation(mesh, at_rest))
            return self.emit(MeshStep(orientation, coordinates, output))

        return self.share((MeshStep, coordinates), step)

    def _overlaid(self, base: Variable, write: Any, item: Any) -> Variable:
        piece = (self.version(write), *shared_entries(write.output, item))
        if covers(write.output, item):
            return self.emit(SpliceStep([piece], self.new(item)))
        return self.emit(overlay(base, [piece], self.new(item)))

    def _first_value(self, item: Any) -> Array:
        """Unless the tape knows it, zero until the audit has found what reproduces the record."""
        if (known := self.timeline.first_value(item)) is not None:
            return known
        return FIRST_VALUES.get(self.timeline.first_write(item), np.zeros_like(read(item)))

    def _leaf(self, key: Hashable, like: Any, fetch: Callable[[], Any], **origin: Any) -> Variable:
        if key not in self._variables:
            variable = self._variables[key] = self.new(like)
            if variable.is_numeric or hasattr(like, "__array__"):
                self.leaves.append(Leaf(variable, fetch, **origin))
        return self._variables[key]


_POINTS_MOVE = (
    "The points of {} move with the cells in which they lay when the VertexOnlyMesh was made. If "
    "the model finds them anew on the moved mesh, the result is not its optimum. Give model= to "
    "have that settled."
)


def _order(expression: Any, items: list[Any]) -> tuple[int, ...]:
    place = {id(item): i for i, item in enumerate(items)}
    return tuple(place[id(terminal)] for terminal in terminals(expression))
