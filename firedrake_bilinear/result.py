"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .tape import Work


@dataclass(frozen=True)
class Record:
    """One iterate uⱼ. ``step`` and ``cg_iterations`` are of the step that left it, if any."""

    iteration: int
    objective: float
    residual: float
    state_solves: int  # evaluations of the model on the way here, rejected ones included
    newton_steps: int  # Jacobians that those took
    step: float | None = None  # δⱼ = ‖uⱼ₊₁ − uⱼ‖ / max(1, ‖uⱼ₊₁‖)
    cg_iterations: int | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best control found, and how it was found.

    ``control``, ``multiplier`` and the sets are each a Function, or a list as the controls are.
    A set is 1 at its nodes and 0 elsewhere.
    """

    control: Any
    objective: float
    residual: float
    converged: bool
    reason: str
    history: list[Record]
    active_lower: Any
    active_upper: Any
    active_zero: Any  # held at zero by the L¹ cost
    active: Any
    inactive: Any
    multiplier: Any  # −∇J on the active set, and the slope of the L¹ cost elsewhere
    state: Any  # of the model's last solve; None on the stock tape
    adjoint: Any
    measures: dict[str, float]  # of the sets "lower", "upper", "zero" and "inactive"
    tikhonov: Any
    tape: str  # which path computed the derivatives, and why
    work: Work

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def __repr__(self) -> str:
        total = sum(self.measures.values()) or 1.0
        sets = ", ".join(
            f"{size / total:.1%} {name}" for name, size in self.measures.items() if size
        )
        work = self.work
        return "\n".join(
            [
                f"{'Converged' if self.converged else 'Not converged'}: {self.reason}",
                f"  objective   {self.objective:.16g}",
                f"  residual    {self.residual:.2e}",
                f"  iterations  {self.iterations}",
                f"  sets        {sets}",
                f"  work        {work.evaluations} evaluations, {work.hessian_actions} Hessian actions",
                f"  derivatives {self.tape}",
            ]
        )
