"""Points of the quadratic model, and the step that it proposes."""

from __future__ import annotations

from dataclasses import dataclass

from firedrake_bilinear.arrays import Array


@dataclass(frozen=True)
class ModelStep:
    control: Array  # within the bounds
    change: float  # of the model, negative for a descent
    exhausted: bool = False  # whether the masks were still moving after the last pass

    def descends(self, rounding: float) -> bool:
        return self.change < 0 or (self.change <= rounding and not self.exhausted)


@dataclass(frozen=True)
class Point:
    """A point, which may lie outside the bounds, and the model's gradient there."""

    x: Array
    gradient: Array

    def towards(self, end: Point, t: float) -> Point:
        if t == 1:  # exactly, so that active nodes stay on their bounds
            return end
        return Point(
            self.x + t * (end.x - self.x), self.gradient + t * (end.gradient - self.gradient)
        )
