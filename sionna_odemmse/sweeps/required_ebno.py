"""The Eb/N0 at a target error rate, and the distance between two detectors, with intervals.

The logarithm of the rate is interpolated between the two points around the target. The intervals
follow by the delta method from the variance between frames, and do not cover that interpolation.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from .counts import Counts

_Z = 1.96


class Crossing(NamedTuple):
    ebno_db: float
    slopes: dict[int, float]  # of it, by the logarithm of the rate at each of the two points


def crossing(
    ebno_db: Sequence[float], curve: Sequence[Counts], unit: str, size: int, target: float
) -> Crossing | None:
    """Where the curve last falls through the target; None if no two measured points enclose it."""
    measured = [
        (k, math.log(errors / (counts.frames * size) / target))
        for k, counts in enumerate(curve)
        if (errors := getattr(counts, f"{unit}_errors"))
    ]
    for (left, above), (right, below) in reversed(list(pairwise(measured))):
        if above >= 0 > below:
            factor = (ebno_db[right] - ebno_db[left]) / (above - below)
            slopes = {left: -below / (above - below), right: above / (above - below)}
            return Crossing(
                ebno_db[left] + factor * above, {k: factor * x for k, x in slopes.items()}
            )
    return None


def _variance(found: Crossing, curve: Sequence[Counts], unit: str) -> float:
    return sum(
        slope**2
        * (
            getattr(curve[k], f"{unit}_squares") / getattr(curve[k], f"{unit}_errors") ** 2
            - 1 / curve[k].frames
        )
        for k, slope in found.slopes.items()
    )


def half_width(found: Crossing, curve: Sequence[Counts], unit: str) -> float:
    return _Z * math.sqrt(max(_variance(found, curve, unit), 0))


def gap_half_width(
    own: Crossing,
    curve: Sequence[Counts],
    first: Crossing,
    first_curve: Sequence[Counts],
    unit: str,
) -> float:
    """Frames that were counted without pairing are taken as independent, which widens it."""
    variance = _variance(own, curve, unit) + _variance(first, first_curve, unit)
    for k in own.slopes.keys() & first.slopes.keys():
        ours, theirs = curve[k], first_curve[k]
        product = getattr(ours, f"{unit}_errors") * getattr(theirs, f"{unit}_errors")
        covariance = getattr(ours, f"{unit}_shared") / product - ours.paired / ours.all_frames**2
        variance -= 2 * own.slopes[k] * first.slopes[k] * covariance
    return _Z * math.sqrt(max(variance, 0))
