"""Judging the steps that disagree with the record of the user's run."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import FIELDS, read
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.history.hazards import LOST_COORDINATES, overwritten_input
from firedrake_bilinear.tape.history.operands import describe, is_a, name_of
from firedrake_bilinear.tape.history.options import loosest_tolerance
from firedrake_bilinear.tape.history.record import (
    AUDITED,
    FIRST_VALUES,
    OVERWRITTEN,
    PINNED,
    checkpoint_of,
)
from firedrake_bilinear.tape.read.program import Program
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep
from firedrake_bilinear.tape.replay.steps import Step, inputs_of, outputs_of
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import UNSUPPORTED

from .agreement import is_loose_projection
from .evidence import Evidence
from .findings import UNCHECKED, Findings, not_as_run, perhaps_changed, was_ever_written
from .hearing import Hearing, Hearings
from .signs.projections import unrecorded_options
from .slopes import LOOSE, one_of_each, scatter, step_error, wrong_derivative


class Audit:
    """Where a step disagrees, either a given has changed since the run or the tape is at fault.

    The givens are the controls and the leaves. One that some other step bears out has not changed.
    """

    def __init__(self, program: Program, findings: Findings) -> None:
        self._program, self._findings, self._timeline = program, findings, program.timeline
        self._evidence = Evidence(program)
        self._leaves = {leaf.variable: leaf for leaf in program.leaves}
        self._nodes = {**{v: leaf.node for v, leaf in self._leaves.items()}, **self._evidence.nodes}
        self._givens: dict[Variable, Any] = {
            v: v.unwrap(leaf.fetch()) for v, leaf in self._leaves.items()
        }
        self._givens.update(self._evidence.controls)
        self._essential = set(program.essential)
        read_by_essential = {variable for step in program.essential for variable in step.inputs}
        self._lost = [
            v
            for v, leaf in self._leaves.items()
            if leaf.is_lost and v in read_by_essential
            if self._timeline.first_value(leaf.item) is None
        ]
        self._hearings = Hearings(program, self._evidence, filter(self._may_change, self._givens))
        self._hear = self._hearings.hear
        #: Whether some results were found to be data, so that the program must be read again.
        self.has_pinned = False
        #: The data that the user has replaced on the tape, and those replaced beside it.
        self.updated: set[Any] = set()
        self.outdated: set[Any] = set()

    def run(self) -> None:
        if any(value is None for value in self._evidence.controls.values()):
            for variable in self._lost:
                self._refuse_lost(variable)
            if self._timeline.targets[0] not in AUDITED:
                self._findings.doubt(UNCHECKED)
            return
        tested = set(one_of_each(s for s in self._essential if isinstance(s, BlockStep)))
        hearing = self._hear(
            self._givens, after=lambda s: self._test_derivative(s) if s in tested else None
        )
        for variable in self._lost:
            hearing = self._find_first_value(variable, hearing)
        hearing = self._hearings.settled(hearing, self._givens)
        if hearing.objections and not self._evidence.is_complete:
            amended = self._hear(self._givens, amend=True)
            amended = self._hearings.settled(amended, self._givens, amend=True)
            hearing = hearing if amended.objections else amended
        for step in self._evidence.overwritten:
            if step.active or hearing.objections:  # else its result is data, and was amended
                self._findings.faults["replay"] = overwritten_input(step.block)
        for step in self._program.essential:
            is_amended = not step.active and self._nodes.get(step.output) in hearing.amended
            if is_amended and self._timeline.may_keep_moved_entries(step.block):
                self._findings.faults["replay"] = not_as_run(step.block)
        if hearing.amended and not self._findings.faults:
            PINNED.update(hearing.amended)
            self.has_pinned = True
        if not hearing.objections:
            self.outdated = {self._nodes[step.output] for step in hearing.outdated}
        is_borne_out = cache(partial(self._is_borne_out, hearing))
        for step, givens in hearing.objections:
            if self._findings.faults.get("replay"):
                break
            ordered = (v for v in self._givens if v in givens)  # a set's order differs by rank
            suspects = [v for v in ordered if self._may_explain(v, step) and not is_borne_out(v)]
            self._judge(step, suspects, hearing)

    def _test_derivative(self, step: Step) -> None:
        try:
            error = step_error(step, self._timeline.comm, shift=0.01)
        except UNSUPPORTED as failure:
            raise InputError(
                f"Firedrake cannot differentiate {describe(step.block)} ({failure!r}). Write it "
                "as one plain form."
            ) from failure
        self._findings.note_slope(
            wrong_derivative(step.block, error), error, loosest_tolerance(step.block) > LOOSE
        )

    def _is_borne_out(self, hearing: Hearing, variable: Variable) -> bool:
        """Whether some step agrees with this value of ``variable``, and would not with another."""
        values = self._givens[variable]
        size = self._timeline.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX) or 1.0
        other = self._hear({**self._givens, variable: values + 0.1 * size * scatter(variable, 0)})
        return not hearing.agreed <= other.agreed

    # Verdicts

    def _judge(self, step: Step, suspects: list[Variable], hearing: Hearing) -> None:
        findings, block = self._findings, step.block
        if changed := [variable for variable in suspects if self._was_changed(variable, step)]:
            self.updated.update(self._nodes[variable] for variable in changed)
            return
        if suspects:
            if not any(text.startswith("The tape does not") for text in findings.doubts):
                findings.doubt(
                    perhaps_changed(block, (self._item(variable) for variable in suspects))
                )
        elif self._evidence.is_complete and self._is_data(step, hearing):
            PINNED[self._nodes[step.output]] = self._evidence.results[step.output]
            self.has_pinned = True
        elif is_a(block, "ProjectBlock"):
            self._judge_projection(step)
        elif isinstance(step, SolveStep) and step.equation.options.skips_newton_test:
            findings.faults["replay"] = (
                f"The solver of {describe(block)} stops after a fixed number of Newton steps, far "
                'from a solution. Let it converge, or call it that often with "ksponly".'
            )
        else:
            findings.faults["replay"] = not_as_run(block)

    def _is_data(self, step: Step, hearing: Hearing) -> bool:
        """Whether no control reaches it, not even past an assignment that was only partial."""
        if step.active:
            return False
        sources = upstream(self._program.essential, step.outputs, inputs_of, outputs_of)
        unproven = (source.block for source in sources if source not in hearing.agreed)
        return not any(map(self._timeline.may_keep_moved_entries, unproven))

    def _judge_projection(self, step: Any) -> None:
        for variable in step.inputs:
            node = self._nodes.get(variable)
            variable.value = self._givens.get(variable, node and variable.unwrap(node.saved_output))
        message = unrecorded_options(step.block)
        is_known = all(variable.value is not None for variable in step.inputs)
        y = self._evidence.results[step.output]
        if is_known and is_loose_projection(step, y):
            self._findings.doubt(f"{message} It is solved exactly here.")
        else:
            self._findings.faults["replay"] = message

    def _find_first_value(self, variable: Variable, hearing: Hearing) -> Hearing:
        """Try zero, the next value, what the next two extrapolate to, and undoing a step."""
        item = self._leaves[variable].item
        later = [read(node.saved_output) for node in self._timeline.assigned_values(item)[:2]]
        if isinstance(item, fd.Constant):  # the Constant's own checkpoints are seldom saved
            blocks = (self._timeline.producer[n] for n in self._timeline.assigned_values(item)[:2])
            later = [read(n.saved_output) for block in blocks for n in block.get_dependencies()[:1]]
        guesses = [
            self._givens[variable],
            *later[:1],
            *([2 * later[0] - later[1]] if later[1:] else []),
        ]
        if (undone := self._evidence.value_before(variable, self._givens)) is not None:
            guesses.append(undone)
        for count, guess in enumerate(guesses):
            self._givens[variable] = variable.unwrap(guess)
            hearing = self._hear(self._givens) if count else hearing
            if all(
                variable not in givens for _, givens in hearing.objections
            ) and self._is_borne_out(hearing, variable):
                FIRST_VALUES[self._timeline.first_write(item)] = guess
                return hearing
        self._refuse_lost(variable)
        return hearing

    def _refuse_lost(self, variable: Variable) -> None:
        item = self._leaves[variable].item
        if self._timeline.first_write(item) in FIRST_VALUES:
            return
        if any(item is mesh.coordinates for mesh in self._timeline.written_meshes):
            self._findings.faults["replay"] = LOST_COORDINATES
        else:
            self._findings.faults["replay"] = (
                f"The {type(item).__name__} {name_of(item)!r} changes while the model runs, and "
                "pyadjoint did not record its first value. Give it that value with assign(), "
                "with annotation on, before its first use."
            )

    # Givens

    def _item(self, variable: Variable) -> Any:
        node = self._nodes[variable]
        return node.output if node else self._leaves[variable].item

    def _may_change(self, variable: Variable) -> bool:
        leaf = self._leaves.get(variable)
        if leaf is None or leaf.is_lost:
            return True
        if leaf.item is not None:
            return bool(self._timeline.comm.allreduce(was_ever_written(leaf.item), MPI.LOR))
        return leaf.node is not None and (
            leaf.variable.layout is not None or leaf.node.checkpoint is not leaf.node.output
        )

    def _may_explain(self, variable: Variable, step: Step) -> bool:
        """Whether ``variable`` can have been given a new value after ``step`` ran."""
        node = self._nodes[variable]
        if node is None:
            return not self._leaves[variable].is_lost
        if (is_younger := self._is_younger(node, step)) is not None:
            return is_younger
        if variable in self._evidence.controls:
            tape = self._timeline.tape
            return (
                self._evidence.is_complete
                or bool(tape.recompute_count)
                or node in OVERWRITTEN
                or self._differs(variable)
            )
        return self._differs(variable)

    def _was_changed(self, variable: Variable, step: Step) -> bool:
        """Whether the tape shows that it was."""
        node = self._nodes[variable]
        if node is None:
            return self._timeline.is_assigned_afterwards(self._leaves[variable].item)
        if self._is_younger(node, step) or (variable.layout is None and self._differs(variable)):
            return True
        return (
            self._differs(variable)
            and step in self._hear({**self._givens, variable: read(node.output)}).agreed
        )

    def _is_younger(self, node: Any, step: Step) -> bool | None:
        """UFL numbers its Functions as they are made, and so dates every checkpoint."""
        first, second = checkpoint_of(node), checkpoint_of(self._nodes[step.output])
        if self._evidence.is_complete and isinstance(first, FIELDS) and isinstance(second, FIELDS):
            return bool(first.count() > second.count())
        return None

    def _differs(self, variable: Variable) -> bool:
        """Whether the user's object, if no block overwrote it, differs from the tape's value."""
        node = self._nodes[variable]
        if not isinstance(
            node.output, (*FIELDS, float, fd.Constant)
        ) or self._timeline.is_overwritten(node):
            return False
        return variable.norm(self._givens[variable] - read(node.output)) > 0
