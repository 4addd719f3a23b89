"""A pyadjoint problem with its tape read: the functional, and the vectors that it acts on."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.metric.given import GivenBlock, read_metric
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.controls.start import start_and_box
from firedrake_bilinear.errors import InputError, warn
from firedrake_bilinear.newton.constraints.lagrangian import Lagrangian
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.optimum.joint import Joint
from firedrake_bilinear.ranks import is_stranded, together
from firedrake_bilinear.tape import (
    choose_functional,
    declared,
    held_nodes,
    sparse_hessian,
    taped_controls,
)

from .arguments import Arguments
from .constraints import Constraints
from .function import Model, Outcome


class TapedProblem:
    def __init__(self, problem: Any, arguments: Arguments) -> None:
        settings, team, self._arguments = arguments.settings, arguments.team, arguments
        self.problem, self.team, self._l1_weight = problem, team, settings.l1_weight
        self.rf, self.constraints = problem.reduced_functional, Constraints(problem, team)
        self._parameters = declared(self.rf)
        if self.constraints and settings.algorithm == "paper":
            raise InputError("The paper's algorithm takes no constraints. Use the default one.")
        self.functional = choose_functional(
            self.rf,
            fast=settings.fast_tape,
            memory_budget=settings.memory_budget,
            observations=self.constraints.observations,
        )
        self.findings = self.functional.findings
        self.findings.changes += self.constraints.doubts()
        self.space = self._control_space(list(arguments.measures))
        start, box = self.start_and_box()
        if self.constraints:
            with team.apart():
                self.constraints.read(self.space.own, start, box, self.functional.timeline)
        self.findings.refuse_faults()

    @property
    def is_outdated(self) -> bool:
        """Whether a limit has been replaced since, or data has been declared a parameter."""
        return self.constraints.is_outdated or self.team.any(declared(self.rf) != self._parameters)

    def is_posed_as(self, objective: Objective) -> bool:
        """Whether ``objective`` is on this reading of the tape, with today's bounds and limits."""
        if objective.functional is not self.functional or self.constraints.is_outdated:
            return False
        pairs: list[tuple[Any, Any]] = [(objective.box, self.start_and_box()[1])]
        if isinstance(objective, Lagrangian):
            pairs.append((objective.limits, self.constraints.limits()))
        sides = (getattr(a, s) != getattr(b, s) for a, b in pairs for s in ("lower", "upper"))
        return not self.team.any(any(map(np.any, sides)))

    def joint(self, objective: Objective, parameters: Sequence[Any], quantity: Any) -> Joint:
        settings, seen = self._arguments.settings, self.constraints.observations
        reading = {"fast": settings.fast_tape, "memory_budget": settings.memory_budget}
        with stop_annotating():
            return Joint(self.rf, objective, seen, parameters, quantity, **reading)

    def of_run(self, outcome: Outcome, model: Model) -> TapedProblem:
        """The same problem, on the tape of another run of ``model``."""
        problem = copy.copy(self.problem)
        problem.reduced_functional = outcome.functional()
        problem.constraints = [*outcome.constraints, *model.other_constraints]
        return TapedProblem(problem, self._arguments)

    def given_metrics(self) -> list[GivenBlock]:
        blocks = [
            read_metric(metric, i, self.space, sparse_hessian)
            for i, metric in enumerate(self._arguments.metrics)
            if metric is not None
        ]
        for block in blocks:
            image = block.multiply(self.space.noise()[block.entries])
            self.team.require_alike("their metric", image)
        return blocks

    def report_unused(self, is_private: bool) -> None:
        """Warn of controls that J ignores, and refuse a J that ignores all."""
        unused = self.functional.unused_controls
        advice = (
            "The model must compute J from its argument, and leave annotation on."
            if is_private
            else "Call continue_annotation() before the model runs, and create each Control "
            "before the model overwrites its Function."
        )
        message = (
            f"The functional does not depend on control {', '.join(map(str, unused))}. {advice}"
        )
        if len(unused) == len(self.rf.controls):
            raise InputError(" ".join([message, *self.findings.signs]))
        if unused:
            warn(message)

    def start_and_box(self) -> tuple[Array, Box]:
        point, held = taped_controls(self.rf), list(map(held_nodes, self.rf.controls))
        return start_and_box(self.problem, point, self.space, self._l1_weight, held)

    def objective(self, box: Box) -> Objective:
        sign = -1.0 if isinstance(self.problem, MaximizationProblem) else 1.0
        if not (constraints := self.constraints):
            return Objective(self.functional, self.space, box, sign)
        limits = constraints.limits()
        return Lagrangian(self.functional, self.space, box, sign, limits, constraints.external)

    def controls(self, u: Array) -> Any:
        """New objects that hold ``u``, as the functional takes them."""
        return self.rf.controls.delist(self.space.functions(u))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Read the tape afresh, and whatever happens leave it at the last accepted control."""
        self.functional.refresh()
        self.findings.changes += self.constraints.doubts()
        try:
            with together(self.team.world):
                yield
        finally:
            if not is_stranded(sys.exception()):
                self.functional.publish()
                self.functional.release()
                PETSc.garbage_cleanup(self.space.comm)

    def _control_space(self, measures: list[Any]) -> ControlSpace:
        """A control with no measure gets the one that the tape shows, unless it has an L¹ cost."""
        supports = self.functional.supports()
        distinct: dict[str, Any] = {}  # controls on the same measure share their mass
        found = [
            given is None and not weight and support is not None
            for given, weight, support in zip(measures, self._l1_weight, supports, strict=True)
        ]
        for i in np.flatnonzero(found):
            measures[i] = distinct.setdefault(str(supports[i]), supports[i])
        return ControlSpace([c.control for c in self.rf.controls], measures, team=self.team)
