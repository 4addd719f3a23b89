"""The plan of the sweeps: the user's schedule, or one that fits the memory budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import accumulate, takewhile
from typing import Any

import checkpoint_schedules as schedules
from mpi4py import MPI

from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.tape.history.graph import upstream
from firedrake_bilinear.tape.history.record import directory_of, keeps_every_value, schedule_of
from firedrake_bilinear.tape.read.program import Program
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.replay.solve_step import SolveStep, inputs_and_guess
from firedrake_bilinear.tape.replay.steps import Step, inputs_of, outputs_of
from firedrake_bilinear.tape.replay.sweeps import Sweeps
from firedrake_bilinear.tape.structure.regulariser import Regulariser

from .sweeps import Plan, ScheduledSweeps

#: For each entry in memory: its value, accepted value, tangent and adjoint, and a multiplier.
BYTES_PER_ENTRY = 5 * 8
#: A shorter program gains nothing from a schedule.
FEWEST_STAGES = 8
#: The fields that a stage computes, in a program without solves.
FIELDS_PER_STAGE = 4
#: Fewer snapshots would make the time grow almost with the square of the steps.
FEWEST_SNAPSHOTS = 3


def choose_sweeps(program: Program) -> Sweeps:
    """The Jacobians get what the vectors leave of the budget."""
    steps, tape, comm = program.steps, program.timeline.tape, program.timeline.comm
    if not keeps_every_value(tape) and any(isinstance(step, BlockStep) for step in steps):
        raise Unrecognised("an unknown block runs under the tape's checkpointing")
    plan, taken = _choose_plan(steps, tape, program.workspace.budget, comm)
    program.workspace.budget -= taken
    if plan is None:
        return Sweeps(steps, program.controls, program.targets)
    # The metric is assembled between sweeps, from the values on the regulariser's way.
    needed = upstream([s for s in steps if s.active], program.targets[:1], inputs_of, outputs_of)
    wanted = Regulariser(program.controls, needed, nullcontext).variables
    wanted.update(program.last_positions.values())
    return ScheduledSweeps(plan, program.controls, program.targets, wanted, comm)


def _choose_plan(
    steps: Sequence[Step], tape: Any, budget: float, comm: Any
) -> tuple[Plan | None, float]:
    """The plan, if there is need of one, and the bytes that the vectors then take on a rank."""
    schedule, directory = schedule_of(tape), directory_of(tape)
    keeps_all = schedules.SingleMemoryStorageSchedule | schedules.NoneCheckpointSchedule
    if schedule and not isinstance(schedule, keeps_all):
        return _as_taped(steps, tape), 0.0
    stages = _stages(steps)
    if directory and not schedule:
        on_disk = schedules.SingleDiskStorageSchedule()
        return Plan(
            stages, *_actions(on_disk, len(stages)), "with its states on disk", directory
        ), 0.0
    entries = sum(v.size for step in steps for v in step.outputs if v.layout)
    needed = BYTES_PER_ENTRY * comm.allreduce(entries, MPI.MAX)
    if needed <= budget or len(stages) < FEWEST_STAGES:
        return None, needed
    size = 16 * comm.allreduce(_most_entries_carried(stages), MPI.MAX) or 1
    count = min(max(int(budget / 2 / size), FEWEST_SNAPSHOTS), len(stages) - 1)
    binomial = schedules.MultistageCheckpointSchedule(len(stages), count, 0)
    description = (
        f"under a checkpoint schedule with {count} snapshots of {len(stages)} stages, because all "
        f"would take {needed / 2**20:.3g} MiB, which is more than memory_budget"
    )
    return Plan(stages, *_actions(binomial, len(stages)), description), count * size


def _as_taped(steps: Sequence[Step], tape: Any) -> Plan:
    manager, schedule = tape._checkpoint_manager, schedule_of(tape)
    if manager.mode.name == "RECORD":
        manager.end_taping()
    # A schedule gives each action once, so they go where pyadjoint looks for them too.
    if not manager.reverse_schedule:
        manager.reverse_schedule += [
            *_until(schedule, schedules.EndReverse),
            schedules.EndReverse(),
        ]
    numbers = {block: n for n, timestep in enumerate(tape.timesteps) for block in timestep}
    stages: list[list[Step]] = [[] for _ in range(manager.total_timesteps)]
    places = accumulate((numbers.get(step.block, 0) for step in steps), max)
    for step, number in zip(steps, places, strict=True):
        stages[min(number, len(stages) - 1)].append(step)
    description = f"under the tape's checkpoint schedule, {type(schedule).__name__}"
    actions = list(manager.forward_schedule), list(manager.reverse_schedule)
    return Plan(stages, *actions, description, directory_of(tape))


def _actions(schedule: Any, stages: int) -> tuple[list[Any], list[Any]]:
    forwards = []
    for action in _until(schedule, schedules.EndForward):
        forwards.append(action)
        if schedule.max_n is None and action.n1 >= stages:
            schedule.finalize(stages)
    return forwards, list(_until(schedule, schedules.EndReverse))


def _until(schedule: Any, end: type) -> Iterator[Any]:
    return takewhile(lambda action: not isinstance(action, end), schedule)


def _stages(steps: Sequence[Step]) -> list[list[Step]]:
    """Each begins with a solve, or in an explicit program after a few fields."""
    has_solves = sum(isinstance(step, SolveStep) for step in steps) >= FEWEST_STAGES
    stages: list[list[Step]] = [[]]
    fields = 0
    for step in steps:
        if isinstance(step, SolveStep) if has_solves else fields == FIELDS_PER_STAGE:
            stages.append([])
            fields = 0
        stages[-1].append(step)
        fields += bool(step.output.layout)
    return stages


def _most_entries_carried(stages: Sequence[Sequence[Step]]) -> int:
    """From one stage to the next."""
    made = {v: n for n, stage in enumerate(stages) if n for step in stage for v in step.outputs}
    used = {v: n for n, stage in enumerate(stages) for s in stage for v in inputs_and_guess(s)}
    changes = [0] * len(stages)
    for variable, first in made.items():
        if variable.layout and variable in used:
            changes[first] += variable.size
            changes[used[variable]] -= variable.size
    return max(accumulate(changes))
