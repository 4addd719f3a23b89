"""Morozov's discrepancy principle: Newton's method on the misfit's logarithm, in a bracket."""

from __future__ import annotations

import math

from firedrake_bilinear.errors import WeightError

from .curve import Curve, PathPoint

DECADE = math.log(10)
#: The relative errors of the weight, and of the tangents.
TOLERANCE, TANGENT_ERROR = 1e-4, 1e-2
MAX_POINTS = 40
#: A target is out of reach if the misfit levels off, and would take this many decades to get there.
HOPELESS = 1e3


def meet_target(curve: Curve, target: float) -> None:
    """Leave the tape at the weight whose misfit is ``target``."""
    point, previous = curve.measure(TANGENT_ERROR), None
    sides: dict[bool, float] = {}  # the nearest positions with too much misfit, and too little
    # Where the misfit is flat, only its usual trend can show the way.
    trend = -1.0 if point.misfit_slope < -1e-6 else 1.0
    for _ in range(MAX_POINTS):
        gap, slope = math.log(target / point.misfit), trend * max(trend * point.misfit_slope, 1e-12)
        sides[gap < 0], step = point.position, gap / slope
        if abs(step) <= TOLERANCE:
            return
        position = point.position + max(-2 * DECADE, min(step, 2 * DECADE))
        if len(sides) == 2:
            low, high = sorted(sides.values())
            if high - low <= TOLERANCE:
                return _check_continuity(curve, point, target)
            if not low < position < high or (previous and _is_slow(previous, point, target)):
                position = (low + high) / 2
        elif previous and abs(step) > HOPELESS * DECADE and _levels_off(previous, point):
            break
        curve.move(position)
        point, previous = curve.measure(TANGENT_ERROR), point
    raise WeightError(
        f"No weight gives a misfit of {target:.6g}. It levels off near {point.misfit:.6g}, at the "
        f"weight {point.weight:.3g}. Check the size of the noise, and the bounds.",
        curve.points,
    )


def _levels_off(previous: PathPoint, point: PathPoint) -> bool:
    return abs(point.misfit_slope) < abs(previous.misfit_slope)


def _is_slow(previous: PathPoint, point: PathPoint, target: float) -> bool:
    return abs(math.log(target / point.misfit)) > 0.7 * abs(math.log(target / previous.misfit))


def _check_continuity(curve: Curve, point: PathPoint, target: float) -> None:
    if not math.isclose(point.misfit, target, rel_tol=1e-2):
        raise WeightError(
            f"The misfit jumps across {target:.6g} at the weight {point.weight:.6g}, where the "
            "optimum changes from one local minimum to another.",
            curve.points,
        )
