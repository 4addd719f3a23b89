"""Holding each step against the record of the user's run, and judging what disagrees."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_bilinear.arrays import FIELDS, Array, read
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.tape.history.hazards import overwritten_input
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
from firedrake_bilinear.tape.replay.solve_step import SolveStep, inputs_and_guess
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import UNSUPPORTED

from .agreement import (
    MARGIN,
    ROUNDING_OF_STEP,
    is_loose_projection,
    is_lumped_projection,
    reproduces,
    satisfies,
)
from .evidence import Evidence, before_update
from .findings import UNCHECKED, Findings, not_as_run, perhaps_changed, was_ever_written
from .slopes import LOOSE, one_of_each, scatter, step_error, wrong_derivative

#: The relative error that default solver tolerances leave in values that had to be computed again.
REPLAY_SLACK = 1e-5
#: What rounding leaves in a Function, relative to the largest value that it has held.
RESIDUE = 1e-13


@dataclass
class _Hearing:
    """One walk over the steps. Each objection names a step and the givens that reach it."""

    agreed: set[Step] = field(default_factory=set)
    objections: list[tuple[Step, frozenset[Variable]]] = field(default_factory=list)
    #: Data whose steps do not give what the user's Functions hold.
    amended: dict[Any, Array] = field(default_factory=dict)
    #: The same, where they were not amended.
    outdated: set[Step] = field(default_factory=set)
    #: For both kinds of step that disagree, by how much.
    gaps: dict[Step, Array] = field(default_factory=dict)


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
        self._changeable = set(filter(self._may_change, self._givens))
        self._unread = _entries_that_no_step_reads(program)
        self._slack = ROUNDING_OF_STEP
        if not self._evidence.is_complete:
            loosest = max(map(loosest_tolerance, self._timeline.needed), default=0.0)
            self._slack = min(max(REPLAY_SLACK, MARGIN * loosest), 0.5)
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
        hearing = self._hear(
            self._givens, tested=one_of_each(s for s in self._essential if isinstance(s, BlockStep))
        )
        for variable in self._lost:
            hearing = self._find_first_value(variable, hearing)
        hearing = self._settled(hearing)
        if hearing.objections and not self._evidence.is_complete:
            amended = self._settled(self._hear(self._givens, amend=True), amend=True)
            hearing = hearing if amended.objections else amended
        for step in self._evidence.overwritten:
            if step.active or hearing.objections:  # else its result is data, and was amended
                self._findings.faults["replay"] = overwritten_input(step.block)
        if hearing.amended and not self._findings.faults:
            PINNED.update(hearing.amended)
            self.has_pinned = True
        if not hearing.objections:
            self.outdated = {self._nodes[step.output] for step in hearing.outdated}
        is_borne_out = cache(partial(self._is_borne_out, hearing))
        for step, givens in hearing.objections:
            if self._findings.faults.get("replay"):
                break
            self._judge(
                step, [v for v in givens if self._may_explain(v, step) and not is_borne_out(v)]
            )

    # Hearings

    def _settled(self, hearing: _Hearing, amend: bool = False) -> _Hearing:
        """Without the disputes over values that are all rounding, as after a cancellation."""
        shaken = self._hear(self._givens, amend, shake=True).gaps if hearing.gaps else {}

        def stands(step: Step) -> bool:
            gap, norm = hearing.gaps[step], step.output.norm
            return step in shaken and not norm(gap) <= norm(shaken[step] - gap)

        hearing.objections = [(step, givens) for step, givens in hearing.objections if stands(step)]
        hearing.outdated = set(filter(stands, hearing.outdated))
        return hearing

    def _hear(
        self,
        givens: Mapping[Variable, Any],
        amend: bool = False,
        tested: Container[Step] = (),
        shake: bool = False,
    ) -> _Hearing:
        hearing, evidence, steps = _Hearing(), self._evidence, self._program.steps
        largest = {id(v.like): v.norm(values) for v, values in givens.items() if shake}
        for variable, values in givens.items():
            variable.value = values
        reach = {variable: frozenset([variable]) for variable in self._changeable}
        updates = {
            step: (old, node)
            for step, old, node in evidence.updates_in_place()
            if old in self._leaves and node not in PINNED and not evidence.is_complete
            if amend or is_a(step.block, "AssembleBlock")  # which always saves too late
        }
        last_use = {v: step for step in steps for v in (*step.outputs, *inputs_and_guess(step))}
        with suppress(EvaluationError):  # which the first evaluation will report
            for step in steps:
                if step in updates:
                    old, node = updates[step]
                    saved = old.value
                    found = before_update(step, old, saved)
                    old.value = hearing.amended[node] = saved if found is None else found
                    if found is None and is_a(step.block, "AssembleBlock"):
                        evidence.overwritten.append(step)
                origins = frozenset().union(*(reach.get(variable, ()) for variable in step.inputs))
                if not self._hold(step, origins, hearing, amend):
                    reach.update(dict.fromkeys(step.outputs, origins))
                if shake and step.output.is_numeric:
                    _shake(step, largest)
                if step in tested:
                    self._test_derivative(step)
                for variable in (*step.outputs, *inputs_and_guess(step)):
                    if last_use[variable] is step:
                        variable.value = None
        return hearing

    def _hold(
        self, step: Step, origins: frozenset[Variable], hearing: _Hearing, amend: bool
    ) -> bool:
        """Give ``step`` its result, and return whether that came from the record."""
        evidence, output = self._evidence, step.output
        recorded = evidence.results.get(output)
        if recorded is None:
            hint = None if evidence.is_complete else evidence.hints.get(output)
            if hint is None:
                step.forward()
            elif isinstance(step, SolveStep) and satisfies(step, hint, may_solve=False):
                output.value = hint
                hearing.agreed.add(step)
            elif reproduces(step, hint, self._slack):
                hearing.agreed.add(step)
            elif amend and not step.active and output.layout:
                output.value = hearing.amended[self._nodes[output]] = hint
            else:
                hearing.outdated.add(step)
                hearing.gaps[step] = output.value - hint
            return False
        if self._agrees(step, recorded):
            hearing.agreed.add(step)
        else:
            hearing.objections.append((step, origins))
            hearing.gaps[step] = _gap(step, recorded)
        output.value = recorded
        return True

    def _agrees(self, step: Step, recorded: Array) -> bool:
        if isinstance(step, SolveStep):
            is_projection = step.active and is_a(step.block, "ProjectBlock")
            return satisfies(step, recorded) and not (
                is_projection and is_lumped_projection(step, recorded)
            )
        slack = self._slack
        if isinstance(step, BlockStep):
            slack = max(slack, REPLAY_SLACK, MARGIN * loosest_tolerance(step.block))
        if (unread := self._unread.get(step.output)) is not None:
            step.forward()
            recorded = recorded.copy()
            recorded[unread] = step.output.value[unread]
        try:
            return reproduces(step, recorded, slack)
        except UNSUPPORTED as error:
            if not isinstance(step, BlockStep):
                raise
            if step.active:
                raise InputError(
                    f"Firedrake cannot replay {describe(step.block)} ({error!r}). Write it as one "
                    "plain form."
                ) from error
            return False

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

    def _is_borne_out(self, hearing: _Hearing, variable: Variable) -> bool:
        """Whether some step agrees with this value of ``variable``, and would not with another."""
        values = self._givens[variable]
        size = self._timeline.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX) or 1.0
        other = self._hear({**self._givens, variable: values + 0.1 * size * scatter(variable, 0)})
        return not hearing.agreed <= other.agreed

    # Verdicts

    def _judge(self, step: Step, suspects: list[Variable]) -> None:
        findings, block = self._findings, step.block
        if changed := [variable for variable in suspects if self._was_changed(variable, step)]:
            self.updated.update(self._nodes[variable] for variable in changed)
            return
        if suspects:
            if not any(text.startswith("The tape does not") for text in findings.doubts):
                findings.doubt(
                    perhaps_changed(block, (self._item(variable) for variable in suspects))
                )
        elif not step.active and self._evidence.is_complete:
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

    def _judge_projection(self, step: Any) -> None:
        for variable in step.inputs:
            node = self._nodes.get(variable)
            variable.value = self._givens.get(variable, node and variable.unwrap(node.saved_output))
        message = (
            f"The tape does not reproduce {describe(step.block)}, whose options it does not "
            "record. "
            "Write the projection with solve(), which records them."
        )
        is_known = all(variable.value is not None for variable in step.inputs)
        y = self._evidence.results[step.output]
        if is_known and not is_lumped_projection(step, y) and is_loose_projection(step, y):
            self._findings.doubt(f"{message} It is solved exactly here.")
        else:
            self._findings.faults["replay"] = message

    def _find_first_value(self, variable: Variable, hearing: _Hearing) -> _Hearing:
        """Try zero, the next value, and the one that the next two extrapolate to."""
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
        if self._timeline.first_write(item) not in FIRST_VALUES:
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


def _shake(step: Step, largest: dict[int, float]) -> None:
    """Add as much as rounding could. ``largest`` has the size of each Function so far."""
    output = step.output
    key, size = id(output if output.like is None else output.like), output.norm(output.value)
    noise = scatter(output, 3)
    if isinstance(step, SolveStep):  # a solver leaves a little of its start, known or not
        size = max(size, output.norm(step.start_as_taped())) or output.norm(noise)
    largest[key] = max(largest.get(key, 0.0), size)
    output.value = output.value + RESIDUE * largest[key] * noise


def _gap(step: Step, recorded: Array) -> Array:
    """For a step that has just been held against ``recorded``."""
    if isinstance(step, SolveStep):
        return step.defect(recorded) + step.with_boundary_values(recorded) - recorded
    return recorded if step.output.value is None else step.output.value - recorded


def _entries_that_no_step_reads(program: Program) -> dict[Variable, Any]:
    """A load is often changed by hand at the Dirichlet nodes, where its solves ignore it."""
    solves = {step.block: step for step in program.essential if isinstance(step, SolveStep)}
    readers = defaultdict(list)
    for step in program.essential:
        for variable in step.inputs:
            if isinstance(variable.like, fd.Cofunction):
                readers[variable].append(solves.get(step.block))
    return {
        load: reduce(np.intersect1d, [step.equation.fixed for step in steps if step])
        for load, steps in readers.items()
        if all(steps)
    }
