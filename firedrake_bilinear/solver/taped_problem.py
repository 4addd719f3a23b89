"""A pyadjoint problem with its tape read: the functional, and the vectors that it acts on."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.box import Box
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.controls.start import start_and_box
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.newton.constrained.lagrangian import Lagrangian
from firedrake_bilinear.newton.objective import Objective
from firedrake_bilinear.ranks import Team, is_stranded, together
from firedrake_bilinear.tape import choose_functional, taped_controls

from .constraints import Constraints
from .parameters import Parameters


class TapedProblem:
    """``measures`` has, for each control, the measure that the user gave or ``None``."""

    def __init__(
        self, problem: Any, settings: Parameters, measures: Sequence[Any], team: Team
    ) -> None:
        self.problem, self.team, self._l1_weight = problem, team, settings.l1_weight
        self.rf, self.constraints = problem.reduced_functional, Constraints(problem)
        if self.constraints and settings.algorithm == "paper":
            raise InputError("The paper's algorithm takes no constraints. Use the default one.")
        if team.any(bool(self.constraints)) and team.members.size > 1:
            raise InputError("Constraints do not go with an EnsembleReducedFunctional.")
        self.functional = choose_functional(
            self.rf,
            fast=settings.fast_tape,
            memory_budget=settings.memory_budget,
            observations=self.constraints.observations,
        )
        self.findings = self.functional.findings
        self.findings.changes += self.constraints.doubts(team.comm)
        self.space = self._control_space(list(measures))
        start, box = self.start_and_box()
        if self.constraints:
            self.constraints.read(self.space, start, box, self.functional.timeline)
        self.findings.refuse_faults()

    def start_and_box(self) -> tuple[Array, Box]:
        point = taped_controls(self.rf)
        return start_and_box(self.problem, point, self.space, self._l1_weight)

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
        self.findings.changes += self.constraints.doubts(self.team.comm)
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
        self.has_found_support = any(found)
        for i in np.flatnonzero(found):
            measures[i] = distinct.setdefault(str(supports[i]), supports[i])
        return ControlSpace([c.control for c in self.rf.controls], measures, team=self.team)
