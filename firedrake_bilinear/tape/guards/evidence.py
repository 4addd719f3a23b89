"""What is left of the user's own run, for the audit to hold the steps against."""

from __future__ import annotations

from collections.abc import Iterator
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
from firedrake_bilinear.tape.replay.steps import PointwiseStep, Step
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
        self.hints: dict[Variable, Array] = {}
        for step in program.essential:
            for variable in step.outputs:
                if variable.is_numeric and variable in self.nodes:
                    self._collect(variable, self.nodes[variable])
        #: The controls of the run, or ``None`` where they have been overwritten.
        self.controls = {v: self._control(v, self.nodes[v]) for v in program.controls}
        if self.is_complete:
            self._undo_updates_in_place()

    def _collect(self, variable: Variable, node: Any) -> None:
        is_own = self.is_complete and not is_a(node.checkpoint, "DelegatedFunctionCheckpoint")
        if isinstance(node.output, float):
            self.results[variable] = read(node.output)
        elif is_own and node.checkpoint is not None and not self._timeline.was_saved_late(node):
            self.results[variable] = variable.unwrap(checkpoint_of(node))
        elif self._timeline.is_current(node):
            self.hints[variable] = read(node.output)

    def _control(self, variable: Variable, node: Any) -> Array | None:
        tape = self._timeline.tape
        if self.is_complete or not (tape.recompute_count or node in OVERWRITTEN):
            return variable.unwrap(given_value(node, tape))
        is_intact = not self._timeline.is_overwritten(node)
        return read(node.output) if is_intact or isinstance(node.output, float) else None

    def updates_in_place(self) -> Iterator[tuple[Step, Variable, Any]]:
        """Assignments such as ``y += u`` that first read y, each with the old y and its node.

        Firedrake updates y first and saves it after, so that checkpoint may hold the new value.
        """
        origins = {**self.nodes, **{leaf.variable: leaf.node for leaf in self._program.leaves}}
        for step in reversed(self._program.essential):
            if isinstance(step, PointwiseStep) and step.output in self.nodes and step.output.layout:
                for old in dict.fromkeys(step.inputs):
                    node = origins.get(old)
                    is_same = node and node.output is self.nodes[step.output].output
                    if is_same and self._timeline.is_first_reader(step.block, node):
                        yield step, old, node

    def _undo_updates_in_place(self) -> None:
        given = {leaf.variable: leaf.variable.unwrap(leaf.fetch()) for leaf in self._program.leaves}
        known = {**given, **self.controls, **self.hints, **self.results}
        for step, old, node in self.updates_in_place():
            saved, new = known.get(old), known.get(step.output)
            if saved is None or new is None or old.norm(saved - new) > 1e-13 * old.norm(new):
                continue
            self.results.pop(old, None)
            for variable in step.inputs:
                variable.value = known.get(variable)
                if variable.value is None and variable in self.nodes:
                    variable.value = variable.unwrap(
                        given_value(self.nodes[variable], self._timeline.tape)
                    )
            if all(variable.value is not None for variable in step.inputs):
                known[old] = value = before_update(step, old, new)
                if old in self.controls:
                    self.controls[old] = value
                elif old in given:
                    PINNED.setdefault(node, value)


def before_update(step: Step, old: Variable, new: Array) -> Array:
    """The value of ``old`` from which ``step``, which is affine in it, gives ``new``."""
    images = []
    for trial in (0.0, old.norm(new) or 1.0):
        old.value = np.full(old.size, trial)
        step.forward()
        images.append(step.output.value)
    slope = (images[1] - images[0]) / trial
    return np.divide(new - images[0], slope, out=new.copy(), where=slope != 0)
