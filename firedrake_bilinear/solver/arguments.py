"""The solver's arguments, checked, and the same on all ranks."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint.optimization.optimization_problem import OptimizationProblem

from firedrake_bilinear.controls.problem import one_each
from firedrake_bilinear.controls.space import check_controls
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.ranks import together
from firedrake_bilinear.tape import team_of

from .function import Model
from .parameters import Parameters
from .result import Result

Callback = Callable[[Result], Any]


class Arguments:
    """``measures`` and ``metrics`` have, for each control, what the user gave or ``None``."""

    def __init__(
        self,
        problem: Any,
        parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
        measure: Any,
        metric: Any,
        callback: Callback | None,
        checkpoint: str | os.PathLike[str] | None,
        model: Callable[[Any], Any] | Model | None,
    ) -> None:
        if not isinstance(problem, OptimizationProblem):
            raise InputError(
                f"Expected a MinimizationProblem, not a {type(problem).__name__}. "
                "Write MinimizationProblem(rf, bounds=...), or call semismooth_newton(rf)."
            )
        rf = problem.reduced_functional
        check_controls([control.control for control in rf.controls])
        self.team, count = team_of(rf), len(rf.controls)
        world = self.team.world
        with together(world):
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function of the result, not {callback!r}.")
            self.model = model if isinstance(model, Model | None) else Model(model)
            self.settings = settings = Parameters.read(parameters, options_prefix, count)
            self.measures = one_each("measure", measure, count)
            self.metrics = one_each("metric", metric, count)
            if metric is not None and (settings.tikhonov or settings.algorithm == "paper"):
                raise InputError(
                    'metric takes the place of ν, so it cannot go with "tikhonov" or "paper".'
                )
        if len(set(world.allgather(count))) > 1:
            raise InputError("All ranks, in every member, need the same number of controls.")
        asked = replace(settings, quiet=False), type(problem), metric is None, model is None
        if len(set(world.allgather(asked))) > 1:
            raise InputError("All ranks must give the same parameters, metric and model.")
        self._callback, self.has_callback = callback, self.team.any(callback is not None)
        self.checkpoint = self.team.first(checkpoint)

    def call_back(self, result: Result) -> bool:
        """Return whether the callback of any rank asks to stop."""
        with together(self.team.world):
            try:
                answer = self._callback and self._callback(result)
            except StopIteration:
                answer = True
        return self.team.any(answer is True or answer is np.True_)
