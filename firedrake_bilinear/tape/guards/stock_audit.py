"""The guards of the stock path, where Firedrake's blocks run the whole tape."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
from pyadjoint import ReducedFunctional

from firedrake_bilinear.arrays import FIELDS, Array, Layout, read
from firedrake_bilinear.errors import EvaluationError, InputError, Unrecognised
from firedrake_bilinear.tape.history.hazards import refuse_wrong_replay
from firedrake_bilinear.tape.history.operands import is_a
from firedrake_bilinear.tape.history.options import loosest_tolerance
from firedrake_bilinear.tape.history.record import (
    AUDITED,
    OVERWRITTEN,
    checkpoint_of,
    given_value,
    is_as_recorded,
    preserved,
    schedule_of,
    taped_controls,
)
from firedrake_bilinear.tape.history.timeline import Timeline
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import (
    UNSUPPORTED,
    invalidate_jacobians,
    numerical_failures,
)
from firedrake_bilinear.tape.solve.workspace import Work

from .findings import UNCHECKED, Findings, not_as_run, perhaps_changed, was_ever_written
from .slopes import LOOSE, one_of_each, scatter, slope_error, step_error, wrong_derivative


class StockAudit:
    """It replays the tape without the user's callbacks, and leaves every checkpoint as it was."""

    def __init__(self, rf: Any, timeline: Timeline, work: Work) -> None:
        self.work = work
        self._rf = ReducedFunctional(rf.functional, list(rf.controls), tape=rf.tape)
        self._timeline = timeline
        self._loosest = max(map(loosest_tolerance, timeline.needed), default=0.0)
        self._controls = [_variable(node) for node in timeline.controls]

    def run(self, findings: Findings) -> None:
        timeline = self._timeline
        for block in timeline.needed:
            if is_a(block, "Excess"):
                raise InputError(
                    "On the stock tape a limit cannot depend on a control or a parameter. Compute "
                    "the quantity less its limit with annotation on, and limit that by zero."
                )
            refuse_wrong_replay(block, timeline)
        nodes = [
            n
            for block in timeline.needed
            for n in block.get_outputs()
            if n not in timeline.targets[1:]
        ]
        if findings.recall(nodes):
            return
        with preserved(timeline.tape), suppress(EvaluationError), numerical_failures():
            point = taped_controls(self._rf)
            self._check_value(findings)
            message, error = self.check_derivative(point, shift=0.01)
            findings.note_slope(message, error, self._loosest > LOOSE)
        findings.remember(nodes)

    def check_derivative(self, point: Sequence[Any], shift: float) -> tuple[str, float]:
        """The error of the derivative near ``point``, and a message that says where it arises."""
        for variable, value in zip(self._controls, point, strict=True):
            variable.value = variable.unwrap(value)

        def gradient() -> list[Array | None]:
            pairs = zip(self._controls, self._rf.derivative(), strict=True)
            return [variable.unwrap(derivative) for variable, derivative in pairs]

        error = slope_error(self._controls, self._value, gradient, self._timeline.comm, shift)
        if not error or self._loosest > LOOSE:
            return "it agrees", 0.0
        self._value()  # the steps take their inputs from the tape, which stands beside the point
        for step in one_of_each(self._steps()):
            with suppress(*UNSUPPORTED):
                if own := step_error(step, self._timeline.comm, shift):
                    return wrong_derivative(step.block, own), error
        cause = (
            "under its checkpoint schedule" if schedule_of(self._timeline.tape) else "as a whole"
        )
        return (
            f"the derivative is wrong for the stock tape {cause}, by {error:.2%}. Use the fast "
            "tape",
            error,
        )

    def _value(self) -> float:
        self.work.evaluations += 1
        invalidate_jacobians(self._timeline.needed)
        return float(self._rf([variable.wrap(variable.value) for variable in self._controls]))

    def _check_value(self, findings: Findings) -> None:
        """Replay the user's own run, and compare every value that is left of it."""
        timeline, is_complete = self._timeline, is_as_recorded(self._timeline)
        is_moved = timeline.tape.recompute_count or any(n in OVERWRITTEN for n in timeline.controls)
        if is_moved and any(map(timeline.is_overwritten, timeline.controls)):
            if timeline.targets[0] not in AUDITED:
                findings.doubt(UNCHECKED)
            return
        # The run began at the values of the user's Functions or, before any replay, of the tape.
        taped = [read(given_value(node, timeline.tape)) for node in timeline.controls]
        live = [
            x if timeline.is_overwritten(n) else read(n.output)
            for n, x in zip(timeline.controls, taped, strict=True)
        ]
        triples = zip(self._controls, taped, live, strict=True)
        suspects = [variable.like for variable, x, y in triples if is_moved or variable.norm(x - y)]
        outputs = [
            (b, n) for b in timeline.needed if not is_a(b, "Observation") for n in b.get_outputs()
        ]
        before = {
            node: read(kept)
            for _, node in outputs
            if is_complete and isinstance(kept := checkpoint_of(node), FIELDS)
        }
        before.update(
            {node: read(node.output) for _, node in outputs if isinstance(node.output, float)}
        )
        slack = max(1e-6, 100 * self._loosest)
        for start in [live, taped] if suspects and not is_moved else [live]:
            for variable, values in zip(self._controls, start, strict=True):
                variable.value = values
            found = self._value()
            if not (math.isfinite(found) or math.isfinite(self._rf.functional)):
                return  # which the first evaluation will report
            gap = abs(found - float(self._rf.functional))
            # A J that is small by cancellation is only as accurate as the states allow.
            if gap <= slack * abs(found) or gap <= slack * self._sensitivity(found):
                return

        def differs(node: Any) -> bool:
            if node not in before or node.checkpoint is None:
                return False
            norm = _variable(node).norm
            return norm(read(node.saved_output) - before[node]) > slack * norm(before[node])

        self._value()
        block = next((block for block, node in outputs if differs(node)), outputs[-1][0])
        if suspects := suspects + self._changeable_data():
            findings.doubt(perhaps_changed(block, suspects))
        else:
            findings.faults["replay"] = not_as_run(block)

    def _sensitivity(self, value: float) -> float:
        """The change in J for a relative change in the controls."""
        centre = [variable.value for variable in self._controls]
        for variable in self._controls:
            variable.value = variable.value * (1 + 1e-3 * scatter(variable, 0))
        change = abs(self._value() - value)
        for variable, values in zip(self._controls, centre, strict=True):
            variable.value = values
        return 1e3 * change

    def _changeable_data(self) -> list[Any]:
        timeline, found = self._timeline, []
        for block in timeline.needed:
            constants = (t for t in timeline.operands(block) if isinstance(t, fd.Constant))
            found += [constant for constant in constants if was_ever_written(constant)]
            for node in block.get_dependencies():
                if is_a(node, "Placeholder"):
                    found.append(node.output)
                elif node not in timeline.producer and isinstance(node.output, (*FIELDS, float)):
                    gap = read(given_value(node, timeline.tape)) - read(node.output)
                    if not timeline.is_overwritten(node) and _variable(node).norm(gap):
                        found.append(node.output)
        return found

    def _steps(self) -> Iterator[Step]:
        """A step for each block that passes on only fields and numbers."""
        for block in (b for b in self._timeline.needed if not is_a(b, "Observation")):
            nodes = block.get_dependencies()
            variables = {node: _variable(node) for node in (*nodes, *block.get_outputs())}
            for node, variable in variables.items():
                variable.active = node in self._timeline.moved and variable.is_numeric
                if variable.active:
                    variable.value = variable.unwrap(node.saved_output)
            inputs, outputs = (
                [variables[n] for n in group] for group in (nodes, block.get_outputs())
            )
            with suppress(Unrecognised):
                computed = [variable.active for variable in inputs]
                yield BlockStep(block, inputs, computed, outputs, self._timeline.comm)


def _variable(node: Any) -> Variable:
    like = node.output
    return Variable(like, Layout(like.function_space()) if isinstance(like, FIELDS) else None)
