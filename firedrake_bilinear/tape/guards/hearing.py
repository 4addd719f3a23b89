"""One walk over the steps, which holds each against the record of the user's run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_bilinear.arrays import Array, read
from firedrake_bilinear.errors import EvaluationError, InputError
from firedrake_bilinear.tape.history.operands import describe, is_a
from firedrake_bilinear.tape.history.options import loosest_tolerance
from firedrake_bilinear.tape.history.record import PINNED
from firedrake_bilinear.tape.history.timeline import Timeline
from firedrake_bilinear.tape.read.builder import Leaf
from firedrake_bilinear.tape.read.program import Program
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep, inputs_and_guess
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.variables import Variable
from firedrake_bilinear.tape.solve.failures import UNSUPPORTED

from .agreement import MARGIN, ROUNDING_OF_STEP, reproduces, satisfies
from .evidence import Evidence, before_update
from .slopes import scatter

#: The relative error that default solver tolerances leave in values that had to be computed again.
REPLAY_SLACK = 1e-5
#: What rounding leaves in a Function, relative to the largest value that it has held.
RESIDUE = 1e-13
#: A solution this small is what Newton's method has left of a zero.
VANISHED = 1e-20


@dataclass
class Hearing:
    """One walk over the steps. Each objection names a step and the givens that reach it."""

    agreed: set[Step] = field(default_factory=set)
    objections: list[tuple[Step, frozenset[Variable]]] = field(default_factory=list)
    #: Data whose steps do not give what the user's Functions hold.
    amended: dict[Any, Array] = field(default_factory=dict)
    #: The same, where they were not amended.
    outdated: set[Step] = field(default_factory=set)
    #: By how much a step disagrees, if its values are what speaks against it.
    gaps: dict[Step, Array] = field(default_factory=dict)


class Hearings:
    """``changeable`` are the givens that the user can have changed since the run."""

    def __init__(
        self, program: Program, evidence: Evidence, changeable: Iterable[Variable]
    ) -> None:
        self._program, self._timeline, self._evidence = program, program.timeline, evidence
        self._leaves, self._changeable = {leaf.variable for leaf in program.leaves}, set(changeable)
        # Data that differ from their steps were changed by hand, unless one of these was.
        self._live = {
            leaf.variable for leaf in program.leaves if _may_be_new(leaf, program.timeline)
        }
        self._unread = _entries_that_no_step_reads(program)
        self._slack = ROUNDING_OF_STEP
        if not self._evidence.is_complete:
            loosest = max(map(loosest_tolerance, self._timeline.needed), default=0.0)
            self._slack = min(max(REPLAY_SLACK, MARGIN * loosest), 0.5)

    def settled(
        self, hearing: Hearing, givens: Mapping[Variable, Any], amend: bool = False
    ) -> Hearing:
        """Without the disputes over values that are all rounding, as after a cancellation."""
        shaken = self.hear(givens, amend, shake=True).gaps if hearing.gaps else {}

        def stands(step: Step) -> bool:
            gap, norm = hearing.gaps[step], step.output.norm
            return step in shaken and not norm(gap) <= norm(shaken[step] - gap)

        hearing.objections = [(step, givens) for step, givens in hearing.objections if stands(step)]
        hearing.outdated = {
            step for step in hearing.gaps if step in hearing.outdated and stands(step)
        }
        return hearing

    def hear(
        self,
        givens: Mapping[Variable, Any],
        amend: bool = False,
        after: Callable[[Step], None] | None = None,
        shake: bool = False,
    ) -> Hearing:
        hearing, evidence, steps = Hearing(), self._evidence, self._program.steps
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
                if after:
                    after(step)
                for variable in (*step.outputs, *inputs_and_guess(step)):
                    if last_use[variable] is step:
                        variable.value = None
        return hearing

    def _hold(
        self, step: Step, origins: frozenset[Variable], hearing: Hearing, amend: bool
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
            elif amend and not step.active and output.layout and origins.isdisjoint(self._live):
                output.value = hearing.amended[evidence.nodes[output]] = hint
            else:
                hearing.outdated.add(step)
                hearing.gaps[step] = output.value - hint
            return False
        if not self._agrees(step, recorded):
            hearing.objections.append((step, origins))
            hearing.gaps[step] = _gap(step, recorded)
        else:
            hearing.agreed.add(step)
        output.value = recorded
        return True

    def _agrees(self, step: Step, recorded: Array) -> bool:
        if isinstance(step, SolveStep):
            return satisfies(step, recorded)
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


def _may_be_new(leaf: Leaf, timeline: Timeline) -> bool:
    """Whether it is read from the user's object, which the model's own blocks did not leave so."""
    if leaf.item is None or leaf.is_lost:
        return False
    versions = timeline.assigned_values(leaf.item)
    if not versions or timeline.is_assigned_afterwards(leaf.item):
        return True
    sources = timeline.producer[versions[-1]].get_dependencies()
    return not (sources and np.array_equal(read(sources[0].saved_output), read(leaf.item)))


def _shake(step: Step, largest: dict[int, float]) -> None:
    """Add as much as rounding could. ``largest`` has the size of each Function so far."""
    output = step.output
    key, size = id(output if output.like is None else output.like), output.norm(output.value)
    noise = scatter(output, 3)
    if isinstance(step, SolveStep):  # a solver leaves a little of its start, known or not
        size = max(size, output.norm(step.start_as_taped()))
        size = size if size > VANISHED else output.norm(noise)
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
