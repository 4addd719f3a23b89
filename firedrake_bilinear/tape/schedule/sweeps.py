"""The four sweeps, driven by the actions of a checkpoint schedule.

A Hessian action is the gradient's own plan once more: the way forwards carries tangents beside the
values, and the way back carries both orders of adjoint.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

from checkpoint_schedules import Copy, Forward, Move, Reverse, StorageType

from firedrake_bilinear.tape.replay.solve_step import SolveStep, inputs_and_guess
from firedrake_bilinear.tape.replay.steps import Step
from firedrake_bilinear.tape.replay.sweeps import Seeds, Sweeps
from firedrake_bilinear.tape.replay.variables import Variable

from .snapshots import Snapshot, Snapshots


@dataclass(frozen=True)
class Plan:
    """The actions number the ``stages``, which are the steps in order, in groups."""

    stages: Sequence[Sequence[Step]]
    forwards: Sequence[Any]
    backwards: Sequence[Any]
    description: str
    directory: str | None = None


class ScheduledSweeps(Sweeps):
    """Numbers, the first stage and ``wanted`` keep their values. All others are transient."""

    keeps_all = False

    def __init__(
        self,
        plan: Plan,
        controls: Sequence[Variable],
        targets: Sequence[Variable],
        wanted: Iterable[Variable],
        comm: Any,
    ) -> None:
        self._plan, self.description = plan, plan.description
        self._snapshots = Snapshots(plan.directory, comm)
        self._resident: set[Variable] = set()  # the transient variables that have a value
        self._varied: set[Step] = set()  # the steps whose tangents go with their values
        super().__init__([step for stage in plan.stages for step in stage], controls, targets)
        self._active = set(self.active)
        solves = [step for step in self.active if isinstance(step, SolveStep)]
        lasting = {*targets, *wanted, *(step.output for step in solves[-1:])}
        lasting.update(v for step in plan.stages[0] for v in step.outputs)
        self._last_use: dict[Variable, int] = {}  # of each transient variable, as a stage
        for number, stage in enumerate(plan.stages):
            for step in stage:
                for variable in inputs_and_guess(step):
                    if variable in self._last_use:
                        self._last_use[variable] = number
                for variable in step.outputs:
                    if variable.layout and not variable.is_scalar and variable not in lasting:
                        self._last_use[variable] = number
        self._transient_steps = {
            s for s in self.steps if not self._last_use.keys().isdisjoint(s.outputs)
        }
        self._variables = [v for v in self._variables if v not in self._last_use]
        for step in self.steps:
            if isinstance(step, SolveStep):
                step.share_jacobian(self._last_use)
        self._adjoint_seeds: Seeds = []
        self._to_compute: set[Step] = set()
        self._is_first_pass = False

    @property
    def can_store(self) -> bool:  # type: ignore[override]
        return not self._snapshots.has_failed

    def reset(self) -> None:
        super().reset()
        self.release()

    def forward(self) -> None:
        self._go_forwards(anew=True)
        self._pending = self._moved

    def tangent(self, whole: bool) -> None:
        self._go_forwards(varied=set(self.active if whole else self._curved))

    def adjoint(self, seeds: Seeds) -> None:
        if not self._is_ready:
            self._go_forwards()
        self._adjoint_seeds, self._varied = seeds, set()
        self._go_backwards(None)

    def second(self, seeds: Seeds, is_exact: bool = True) -> None:
        if not (self._is_ready and self._varied):
            self.tangent(whole=False)
        self._seed("second", seeds)
        self._go_backwards(methodcaller("second" if is_exact else "gauss_newton"))

    def walk(self) -> Iterator[Step]:
        self.release()
        for number, stage in enumerate(self._plan.stages):
            self._advance(number)
            yield from stage
            self._keep_only_inputs_of(number + 1)

    def restore(self) -> None:
        if self.targets[0].value is not self.targets[0].accepted:
            self.release()
        super().restore()

    def release(self) -> None:
        self._snapshots.clear()
        self._drop(list(self._resident))
        #: Whether the snapshots are those from which the way back starts.
        self._is_ready = False
        self._varied = set()

    def _go_forwards(self, anew: bool = False, varied: set[Step] | None = None) -> None:
        """Unless ``anew``, the lasting values stand."""
        self.release()
        self._varied = varied or set()
        self._to_compute, self._is_first_pass = set(self._pending) if anew else set(), True
        try:
            for action in self._plan.forwards:
                self._perform(action)
        finally:
            self._to_compute, self._is_first_pass = set(), False
        self._is_ready = True

    def _go_backwards(self, second: Callable[[Step], None] | None) -> None:
        self._is_ready = False
        self._seed("adjoint", self._adjoint_seeds)
        for variable in self._last_use:  # a sweep may have been cut short
            variable.adjoint = variable.second = None
        for action in self._plan.backwards:
            if not isinstance(action, Reverse):
                self._perform(action)
                continue
            for number in reversed(range(action.n0, action.n1)):
                self._reverse(number, second)
            if action.clear_adj_deps:
                self._drop(list(self._resident))
        self.release()

    def _perform(self, action: Any) -> None:
        if isinstance(action, Forward):
            is_stored = action.storage in (StorageType.RAM, StorageType.DISK)
            end = min(action.n1, len(self._plan.stages))
            self._keep_only_inputs_of(action.n0)
            if is_stored and action.write_ics and not action.write_adj_deps:
                self._snapshots.put(action.n0, action.storage, self._snapshot())
            for number in range(action.n0, end):
                self._advance(number)
                if not action.write_adj_deps:
                    self._keep_only_inputs_of(number + 1)
            if is_stored and action.write_adj_deps:
                self._snapshots.put(action.n0, action.storage, self._snapshot())
        elif isinstance(action, Copy | Move):
            snapshot = self._snapshots.get(action.n, action.from_storage)
            if isinstance(action, Move):
                self._snapshots.drop(action.n, action.from_storage)
            if action.to_storage == StorageType.WORK:
                self._load(snapshot)
            elif action.to_storage != StorageType.NONE:
                self._snapshots.put(action.n, action.to_storage, snapshot)

    def _advance(self, number: int) -> None:
        for step in self._plan.stages[number]:
            if is_transient := step in self._transient_steps:
                self._resident.update(v for v in step.outputs if v in self._last_use)
            if is_transient or step in self._to_compute:
                step.forward()
            if step in self._varied and (is_transient or self._is_first_pass):
                step.tangent()
            if is_transient:
                step.release()

    def _reverse(self, number: int, second: Callable[[Step], None] | None) -> None:
        for step in reversed(self._plan.stages[number]):
            if step in self._active and any(v.adjoint is not None for v in step.outputs):
                step.adjoint()
                if second:
                    second(step)
            if step in self._transient_steps:
                step.release()
                for variable in step.outputs:
                    variable.adjoint = variable.second = None

    def _snapshot(self) -> Snapshot:
        return {variable: (variable.value, variable.tangent) for variable in self._resident}

    def _load(self, snapshot: Snapshot) -> None:
        self._drop(list(self._resident))
        self._resident.update(snapshot)
        for variable, pair in snapshot.items():
            variable.value, variable.tangent = pair

    def _keep_only_inputs_of(self, number: int) -> None:
        """Drop what neither this stage nor a later one reads."""
        self._drop([v for v in self._resident if self._last_use[v] < number])

    def _drop(self, variables: list[Variable]) -> None:
        for variable in variables:
            variable.value = variable.tangent = None
        self._resident.difference_update(variables)
