"""What the safeguard remembers from step to step, and how each outcome changes it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from firedrake_bilinear.arrays import Array

from . import thresholds


@dataclass(frozen=True)
class Trial:
    """A step s that the model proposed, and what J did along it."""

    step: Array
    slope: float  # of the cost along s
    weight: float  # ⟨s, s⟩ in the metric
    predicted: float  # the change of the model without its shift
    change: float  # of the cost; infinite if the model failed
    agreement: float  # change over prediction
    is_resolved: bool  # whether the prediction stands out from J's rounding
    exhausted: bool  # whether the masks were still moving
    is_curbed: bool = False  # whether the next step is kept shorter by other means than the shift

    @property
    def shorter_length(self) -> float:
        """Where the parabola through the slope and the change is lowest, within limits."""
        lowest = -self.slope / (2 * (self.change - self.slope))
        return min(thresholds.LONGEST_LENGTH, max(thresholds.SHORTEST_LENGTH, lowest))


@dataclass(frozen=True)
class Safeguard:
    """The model's Hessian is H + ``shift`` × the metric, and it may spend ``passes`` on masks."""

    shift: float = 0.0
    passes: int = 1

    def after_negative_curvature(self, curvature: float) -> Safeguard:
        convex = self.shift - thresholds.NEGATIVE_MARGIN * curvature
        grown = thresholds.AFTER_NEGATIVE * self.shift
        return replace(self, shift=max(grown, convex, thresholds.SMALLEST_SHIFT))

    def after_no_descent(self) -> Safeguard:
        return replace(self, shift=thresholds.AFTER_NO_DESCENT * max(self.shift, 1.0))

    def after(self, trial: Trial) -> Safeguard:
        is_faithful = abs(trial.agreement - 1) < thresholds.FAITHFUL
        passes = min(thresholds.PASSES_GROWTH * self.passes, thresholds.MAX_PASSES)
        return Safeguard(self._shift_after(trial), passes if is_faithful else 1)

    def _shift_after(self, trial: Trial) -> float:
        if trial.is_curbed:
            return self.shift
        if trial.agreement < thresholds.POOR_AGREEMENT:
            believable = thresholds.MOST_LACKING * (self.shift * trial.weight + abs(trial.slope))
            lacking = min(2 * (trial.change - trial.predicted), believable) / (trial.weight or 1.0)
            return max(thresholds.AFTER_POOR * self.shift, thresholds.LACKING_SHARE * lacking)
        if trial.exhausted:
            return max(self.shift, thresholds.SETTLING_SHIFT)
        if trial.agreement <= thresholds.GOOD_AGREEMENT:
            return self.shift
        is_close = trial.agreement > thresholds.CLOSE_AGREEMENT
        shift = self.shift * (thresholds.AFTER_CLOSE if is_close else thresholds.AFTER_GOOD)
        return shift if shift >= thresholds.SMALLEST_SHIFT else 0.0


@dataclass
class Progress:
    """How far a run has come, from which it tells slow progress from none."""

    start_value: float
    start_residual: float
    previous_residual: float
    least_residual: float
    noisy_steps: int = 0

    @property
    def is_noise(self) -> bool:
        return self.noisy_steps >= thresholds.MAX_NOISY_STEPS

    def note_trial(self, trial: Trial, is_tiny: bool) -> None:
        if trial.is_resolved and abs(trial.agreement - 1) < thresholds.CREDIBLE:
            self.noisy_steps = 0
        elif math.isfinite(trial.change) and (is_tiny or not trial.is_resolved):
            self.noisy_steps += 1

    def note_step(self, old_residual: float, new_residual: float) -> None:
        self.previous_residual = old_residual
        if new_residual <= thresholds.SUFFICIENT_CONTRACTION * self.least_residual:
            self.least_residual, self.noisy_steps = new_residual, 0
