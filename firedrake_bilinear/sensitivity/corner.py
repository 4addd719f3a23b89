"""The corner of the L-curve: where log R against log misfit turns left most sharply.

The tangents give the curve's direction at each point, so two points give the curvature between.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firedrake_bilinear.errors import WeightError

from .curve import Curve, PathPoint
from .discrepancy import DECADE

TANGENT_ERROR = 1e-4
#: The decades that are searched each way, and the least spacing of the points.
REACH, FINEST = 14, DECADE / 8
#: A corner turns by at least this angle.
LEAST_TURN = math.radians(10)
#: The curve has ended where it moves less than this in a decade.
STILL = 1e-5


class _Arc(NamedTuple):
    start: float
    end: float
    turn: float
    length: float

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    @property
    def curvature(self) -> float:
        return self.turn / self.length if self.length else 0.0


def find_corner(curve: Curve) -> None:
    """Leave the tape there."""
    curve.measure(TANGENT_ERROR)
    # Larger factors solve faster.
    for end, step, has_ended in ((-1, DECADE, _is_smothered), (0, -DECADE, _is_unregularised)):
        for _ in range(REACH):
            if _sharpest(points := _by_factor(curve)) or has_ended(points):
                break
            _visit(curve, points[end].position + step)
    while arcs := _sharpest(_by_factor(curve)):
        widest = max(arcs[1], *arcs, key=lambda arc: round((arc.end - arc.start) / FINEST))
        if widest.end - widest.start < 1.5 * FINEST:
            a, b, _ = np.polyfit([arc.middle for arc in arcs], [arc.curvature for arc in arcs], 2)
            return _visit(curve, -b / (2 * a))
        _visit(curve, widest.middle)
    raise WeightError(
        f"The L-curve has no corner between the weights {curve.points[0].weight:.3g} and "
        f"{curve.points[-1].weight:.3g}. Give the misfit that the noise explains as the target.",
        curve.points,
    )


def _visit(curve: Curve, position: float) -> None:
    curve.move(position / _power(curve))
    curve.measure(TANGENT_ERROR)


def _power(curve: Curve) -> float:
    power, *others = curve.powers or [1.0]
    is_on_the_misfit = any(
        point.misfit_slope
        and math.isclose(point.misfit_slope, point.regulariser_slope, rel_tol=0.01)
        for point in curve.points
    )
    is_power = abs(power) > 0.01 and all(math.isclose(k, power, rel_tol=0.01) for k in others)
    if is_on_the_misfit or not is_power:
        raise WeightError(
            "For an L-curve, J must be the misfit plus the regulariser times a power of the "
            "weight. Write it so, or give a target.",
            curve.points,
        )
    return power


def _by_factor(curve: Curve) -> list[PathPoint]:
    """The points, with the factor of the regulariser as their weight."""
    k = _power(curve)
    points = (
        PathPoint(p.weight**k, p.misfit, p.regulariser, p.misfit_slope / k, p.regulariser_slope / k)
        for p in curve.points
    )
    return sorted(points, key=lambda point: point.weight)


def _sharpest(points: list[PathPoint]) -> list[_Arc]:
    """The arc of a corner with its two neighbours, if there is one."""
    arcs = [_arc(*pair) for pair in pairwise(points) if min(p.regulariser for p in pair) > 0]
    peaks = [
        i
        for i in range(1, len(arcs) - 1)
        if arcs[i].curvature > max(arcs[i - 1].curvature, arcs[i + 1].curvature, 0)
        and min(arc.length for arc in arcs[i - 1 : i + 2]) > STILL
        and _whole_turn(arcs, i) >= LEAST_TURN
    ]
    best = max(peaks, key=lambda i: arcs[i].curvature, default=None)
    return [] if best is None else arcs[best - 1 : best + 2]


def _whole_turn(arcs: list[_Arc], i: int) -> float:
    """Of the arcs next to this one that turn the same way."""
    rights = [j for j, arc in enumerate(arcs) if arc.turn <= 0]
    first = max((j + 1 for j in rights if j < i), default=0)
    return sum(arc.turn for arc in arcs[first : min((j for j in rights if j > i), default=None)])


def _arc(first: PathPoint, second: PathPoint) -> _Arc:
    ratios = second.misfit / first.misfit, second.regulariser / first.regulariser
    length = math.hypot(*map(math.log, ratios))
    return _Arc(first.position, second.position, _direction(second) - _direction(first), length)


def _direction(point: PathPoint) -> float:
    return math.atan2(-abs(point.regulariser_slope), abs(point.misfit_slope))


def _speed(point: PathPoint) -> float:
    return math.hypot(point.misfit_slope, point.regulariser_slope)


def _is_smothered(points: list[PathPoint]) -> bool:
    """At large weights the control no longer follows the data, and R falls as 1/w² or faster.

    If R has a floor, as a smoothed norm has, the curve comes to rest instead.
    """
    last, before = points[-1], points[max(len(points) - 2, 0)]
    is_still = DECADE * _speed(last) < STILL and _speed(last) < _speed(before) / 2
    is_falling = last.regulariser_slope < -1.8 and last.misfit_slope < 0.1
    return not last.regulariser > 0 or is_falling or is_still


def _is_unregularised(points: list[PathPoint]) -> bool:
    """At small ones the curve comes to rest, or the data are met to rounding."""
    first = points[0]
    is_still = first.regulariser > 0 and DECADE * _speed(first) < STILL
    return is_still or first.misfit < 1e-12 * points[-1].misfit
