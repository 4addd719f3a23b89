"""The steps that lead from the controls to the functional."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import Array, read
from firedrake_bilinear.errors import InputError, Unrecognised
from firedrake_bilinear.tape.forms.assembly import Assembly
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.history.hazards import refuse_wrong_replay
from firedrake_bilinear.tape.history.meshes import Meshes
from firedrake_bilinear.tape.history.operands import (
    boundary_values,
    conditions,
    describe,
    sources_in,
)
from firedrake_bilinear.tape.history.record import PINNED, given_value
from firedrake_bilinear.tape.history.timeline import Timeline
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.mesh_step import MeshStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep, inputs_and_guess
from firedrake_bilinear.tape.replay.steps import Step, inputs_of, outputs_of
from firedrake_bilinear.tape.replay.template_steps import TemplateStep
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.workspace import Workspace

from .blocks import translate
from .builder import Builder


class Program:
    """``targets`` are the variables of the timeline's targets, the functional first.

    ``leaves`` are the variables that no step computes. ``computed`` maps the block variables
    that steps stand in for to their variables.
    """

    def __init__(self, timeline: Timeline, workspace: Workspace) -> None:
        self.timeline, self.workspace = timeline, workspace
        self.meshes = Meshes(timeline)
        self._builder = builder = Builder(timeline, workspace, self.meshes)
        self.controls = [builder.result(node) for node in timeline.controls]
        for control in self.controls:
            control.active = True
        with self.meshes.at_rest():
            for builder.block in timeline.blocks:
                if builder.block.get_outputs()[0] not in PINNED:
                    self._translate(builder.block)
        self.targets = [builder.version(node) for node in timeline.targets]
        #: The steps whose results the targets depend on. The others only supply first guesses.
        self.essential = upstream(builder.steps, self.targets, inputs_of, outputs_of)
        self.steps = self._with_guesses()
        for step in self.essential:
            if isinstance(step, _Refusal):
                raise step.error
        used = {*self.controls, *self.targets}
        used.update(v for step in self.steps for v in (*inputs_and_guess(step), *step.outputs))
        self.leaves = [leaf for leaf in builder.leaves if leaf.variable in used]
        self.computed = {node: v for node, v in builder.computed.items() if v in used}
        self.last_positions = {s.mesh: s.output for s in self.essential if isinstance(s, MeshStep)}
        blocks = {step.block for step in self.essential}
        self.doubts = [doubt for block, doubt in builder.doubts.items() if block in blocks]

    def load_data(self, everything: bool = False) -> bool:
        """Fetch the leaves that the user may have changed, and return whether any has."""
        is_changed = False
        if everything:
            self.meshes.refresh()
        for leaf in self.leaves:
            stamp = leaf.node and leaf.node.checkpoint
            if everything or leaf.item is not None or stamp is not leaf.stamp:
                variable, leaf.stamp = leaf.variable, stamp
                values = variable.unwrap(leaf.fetch())
                is_new = variable.value is None or not np.array_equal(values, variable.value)
                if self.timeline.comm.allreduce(is_new, MPI.LOR) if variable.layout else is_new:
                    variable.value, is_changed = values, True
        return is_changed

    def load_states(self) -> None:
        """Let each solve start from the solution that the tape holds."""
        for step in self.steps:
            if isinstance(step, SolveStep):
                state = read(step.block.get_outputs()[0].saved_output)
                is_finite = math.isfinite(step.equation.layout.norm(state))
                step.recorded = state if is_finite else None

    def kernels(self) -> list[Assembly]:
        """The forms that the derivatives assemble, in the order of their first use."""
        templates = dict.fromkeys(
            step.equation.template if isinstance(step, SolveStep) else step.template
            for step in reversed(self.essential)
            if step.active and isinstance(step, SolveStep | TemplateStep)
        )
        kernels = (kernel for order in (0, 1) for t in templates for kernel in t.needs[order])
        return [kernel for kernel in kernels if isinstance(kernel, Assembly)]

    def positions(self) -> dict[Any, Array]:
        """Where the controls have moved each mesh last."""
        return {mesh: v.value for mesh, v in self.last_positions.items() if v.value is not None}

    def _translate(self, block: Any) -> None:
        builder = self._builder
        try:
            translate(builder)
        except Unrecognised as reason:
            if not self.meshes.moves_under(block):
                self._leave_to_itself(block)
            elif self.timeline.moved.isdisjoint(block.get_outputs()):
                for node in block.get_outputs():
                    builder.result(node)
                    builder.take_as_data(node)
            else:
                raise Unrecognised(f"the mesh moves under {describe(block)}: {reason}") from reason
        except InputError as error:  # which matters only if the result is needed
            outputs = [builder.result(node) for node in block.get_outputs()]
            builder.emit(_Refusal(error, outputs))

    def _leave_to_itself(self, block: Any) -> None:
        builder, moved = self._builder, self.timeline.moved
        nodes = block.get_dependencies()
        inputs = [builder.version(node) for node in nodes]
        outputs = [builder.result(node) for node in block.get_outputs()]
        try:
            refuse_wrong_replay(block, self.timeline)
        except InputError as error:
            if moved.isdisjoint(block.get_outputs()):  # it made data, so its result will do
                for node in block.get_outputs():
                    builder.take_as_data(node)
            else:
                builder.emit(_Refusal(error, outputs))
            return
        for bc in conditions(block):
            if not moved.isdisjoint(
                n
                for t in sources_in(boundary_values(bc)[0])
                for n in self.timeline.source(t, block).nodes
            ):
                raise Unrecognised(f"a control reaches a boundary value of {describe(block)}")
        computed = [node in builder.computed for node in nodes]
        builder.emit(BlockStep(block, inputs, computed, outputs, self.timeline.comm))

    def _with_guesses(self) -> list[Step]:
        """The essential steps, and those that prepare first guesses unless they solve too."""
        builder = self._builder
        steps = upstream(builder.steps, self.targets, inputs_and_guess, outputs_of)
        extra = set(steps) - set(self.essential)
        if not any(isinstance(step, SolveStep | BlockStep | _Refusal) for step in extra):
            return steps
        dropped = {variable for step in extra for variable in step.outputs}
        for step in self.essential:
            if isinstance(step, SolveStep) and step.guess in dropped:
                node = builder.timeline.source(step.block.func, step.block).node
                fetch = partial(
                    given_value, node or step.block.get_outputs()[0], builder.timeline.tape
                )
                step.guess = builder.fixed(step.equation.space, fetch)
        return self.essential


class _Refusal(Step):
    def __init__(self, error: InputError, outputs: Sequence[Variable]) -> None:
        super().__init__([], outputs)
        self.error = error
