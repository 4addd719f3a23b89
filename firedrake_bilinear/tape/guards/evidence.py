"""What is left of the user's own run, for the audit to hold the steps against."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array, read
from firedrake_bilinear.tape.history.operands import is_a
from firedrake_bilinear.tape.history.record import (
    OVERWRITTEN,
    PINNED,
    checkpoint_of,
    given_value,
    is_as_recorded,
)
from firedrake_bilinear.tape.read.program import Program
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.variables import Variable


class Evidence:
    """``results`` maps variables to the values that the run gave them.

    While the checkpoints are the run's own, they are the results. Once the tape has been
    replayed, or thinned by a schedule, the numbers remain. So do the last values of the
    Functions, but as mere ``hints``, for the user may have changed them since.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._timeline = program, program.timeline
        self.nodes = {variable: node for node, variable in program.computed.items()}
        self.is_complete = is_as_recorded(program.timeline)
        self.results: dict[Variable, Array] = {}
        self._sources = {step.output: step for step in program.essential}
        self.hints: dict[Variable, Array] = {}
        for step in program.essential:
            for variable in (v for v in step.outputs if v.is_numeric and v in self.nodes):
                if not is_a(step.block, "Observation"):
                    self._collect(variable, self.nodes[variable])
                elif step.block.is_record:
                    self.results[variable] = read(step.block.like)
        #: The controls of the run, or ``None`` where they have been overwritten.
        self.controls = {v: self._control(v, self.nodes[v]) for v in program.controls}
        #: The steps that overwrote data which nothing had saved.
        self.overwritten: list[Step] = []
        if self.is_complete:
            self._undo_updates_in_place()

    def _collect(self, variable: Variable, node: Any) -> None:
        is_own = self.is_complete and not is_a(node.checkpoint, "DelegatedFunctionCheckpoint")
        if isinstance(node.output, float):
            self.results[variable] = read(node.output)
        elif is_own and node.checkpoint is not None and not self._timeline.was_saved_late(node):
            self.results[variable] = variable.unwrap(checkpoint_of(node))
        elif self._timeline.is_current(node):
            self.hints[variable] = self._program.meshes.as_left(node.output)

    def _control(self, variable: Variable, node: Any) -> Array | None:
        tape = self._timeline.tape
        if self.is_complete or not (tape.recompute_count or node in OVERWRITTEN):
            return variable.unwrap(given_value(node, tape))
        is_intact = not self._timeline.is_overwritten(node)
        return read(node.output) if is_intact or isinstance(node.output, float) else None

    def updates_in_place(self) -> Iterator[tuple[Step, Variable, Any]]:
        """Steps such as ``y += u`` that first read y, each with the old y and its node.

        Firedrake updates y first and saves it after, so that checkpoint may hold the new value.
        """
        origins = {**self.nodes, **{leaf.variable: leaf.node for leaf in self._program.leaves}}
        for step in reversed(self._program.essential):
            if is_a(step.block, "FunctionAssignBlock", "AssembleBlock") and step.output.layout:
                written = step.block.get_outputs()[0].output
                for old in dict.fromkeys(step.inputs):
                    node = origins.get(old)
                    if (
                        node
                        and node.output is written
                        and self._timeline.first_reader(node) is step.block
                    ):
                        yield step, old, node

    def _undo_updates_in_place(self) -> None:
        given = {leaf.variable: leaf.variable.unwrap(leaf.fetch()) for leaf in self._program.leaves}
        known = {**given, **self.controls, **self.hints, **self.results}
        updates = list(self.updates_in_place())
        updated = {step.output for step, _, _ in updates}
        for step, old, node in updates:
            saved, new = known.get(old), known.get(step.output)
            # An assignment may have saved it in time, and then the two differ.
            is_in_time = saved is None or (
                new is not None and old.norm(saved - new) > 1e-13 * old.norm(new)
            )
            if node in PINNED or (is_in_time and is_a(step.block, "FunctionAssignBlock")):
                continue
            self.results.pop(old, None)
            # A computed value is needed only to tell whether it was an update in place itself.
            is_wanted = old in given or old in self.controls or old in updated
            known[old] = value = self._before(step, old, saved, known) if is_wanted else None
            if old in self.controls:
                self.controls[old] = value
            elif old in given and value is not None:
                PINNED[node] = value
            elif old in given and step.active:
                self.overwritten.append(step)

    def value_before(self, lost: Variable, givens: Mapping[Variable, Any]) -> Array | None:
        """That from which its first reader gives the recorded result, if each entry has one."""
        step = next(step for step in self._program.essential if lost in step.inputs)
        if step.is_implicit or not lost.layout or step.output.layout is not lost.layout:
            return None
        known = {**givens, **self.hints, **self.results}
        return self._before(step, lost, known.get(step.output), known)

    def _before(
        self, step: Step, old: Variable, new: Array | None, known: Mapping[Variable, Any]
    ) -> Array | None:
        def is_found(variable: Variable) -> bool:
            """Give it its recorded value, or compute that from others without a solve."""
            variable.value, source = known.get(variable), self._sources.get(variable)
            is_explicit = source is not None and not source.is_implicit
            if (
                variable.value is None
                and source
                and is_explicit
                and all(map(is_found, source.inputs))
            ):
                source.forward()
            return variable.value is not None

        others = [variable for variable in step.inputs if variable is not old]
        return (
            before_update(step, old, new)
            if new is not None and all(map(is_found, others))
            else None
        )


def before_update(step: Step, old: Variable, new: Any) -> Array | None:
    """The value of ``old`` from which ``step`` gives ``new``, if each entry has exactly one."""
    size, images = old.norm(new) or 1.0, []
    for trial in (0.0, size, -0.7 * size):
        old.value = np.full(old.size, trial)
        step.forward()
        images.append(step.output.value)
    slope = (images[1] - images[0]) / size
    is_affine = old.norm(images[2] - images[0] + 0.7 * size * slope) <= 1e-10 * size * old.norm(
        slope
    )
    if not is_affine or old.total(slope == 0):
        return None
    old.value = (new - images[0]) / slope
    step.forward()
    return (
        old.value
        if old.norm(step.output.value - new) <= 1e-10 * (size + old.norm(images[0]))
        else None
    )
