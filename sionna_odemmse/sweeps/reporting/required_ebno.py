"""The Eb/N0 at a target error rate, and the distance between two detectors, with intervals.

The logarithm of the rate is interpolated between the two points around the target. That line has a
band, which follows from the intervals of the two rates by Zou and Donner's method of variance
estimates recovery. As in Fieller's theorem, the interval of the Eb/N0 is where the band holds the
target. None of this covers the error of the interpolation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from scipy import optimize

from ..storage.counts import Counts, Rate, rate_of

# Two detectors that differ in no frame, among this many with errors, count as one. They then
# differ in under 1 % of their errors (the rule of three).
_SAME = 300


class Estimate(NamedTuple):
    """A value in dB with its 95 % interval.

    It has no interval if there are too few errors to show that the curve falls.
    """

    value: float
    low: float | None
    high: float | None


class _Crossing(NamedTuple):
    estimate: Estimate
    slopes: dict[int, float]  # of it, by the logarithm of the rate at each of the two points


def _band_edge(logs: Sequence[float], margins: Sequence[float], start: float) -> float | None:
    """The place where the band's upper edge falls through 0, beyond the line's crossing at `start`.

    The line has the values `logs` at 0 and at 1, which are uncertain by (below, above) `margins`.
    """

    def edge(x: float) -> float:
        first = margins[0] if x > 1 else margins[1]  # beyond 1, its weight is negative
        return (1 - x) * logs[0] + x * logs[1] + math.hypot((1 - x) * first, x * margins[2])

    far = 1.0 if edge(1) <= 0 else 100.0
    return None if edge(far) > 0 else float(optimize.brentq(edge, start, far))


@dataclass(frozen=True)
class Curve:
    ebno_db: Sequence[float]
    counts: Sequence[Counts]
    unit: str
    size: int  # the units of a frame
    drops: Callable[[int], int] = int  # the independent groups among so many frames

    def _sum(self, kind: str, k: int) -> int:
        return int(getattr(self.counts[k], f"{self.unit}_{kind}"))

    def _drops(self, k: int) -> int:
        return self.drops(self.counts[k].all_frames)

    def _rate(self, k: int) -> Rate:
        return rate_of(self.counts[k], self.unit, self.size, self._drops(k))

    def _crossing(self, target: float) -> _Crossing | None:
        """The curve's last fall through the target, if two points with errors enclose it."""
        logs = {
            k: [math.log(max(x or 0, 1e-300) / target) for x in found]
            for k in range(len(self.counts))
            if (found := self._rate(k)).value
        }
        pairs = [(j, k) for j, k in pairwise(logs) if logs[j][0] >= 0 > logs[k][0]]
        if not pairs:
            return None
        left, right = pairs[-1]
        (a, a_low, a_high), (b, b_low, b_high) = logs[left], logs[right]
        x, step = a / (a - b), self.ebno_db[right] - self.ebno_db[left]
        high = _band_edge((a, b), (a - a_low, a_high - a, b_high - b), x)
        mirrored = _band_edge((-b, -a), (b_high - b, b - b_low, a - a_low), 1 - x)
        ends: Sequence[float | None] = (None, None)
        if high is not None and mirrored is not None:
            ends = [self.ebno_db[left] + step * end for end in (1 - mirrored, high)]
        slopes = {left: step * (1 - x) / (a - b), right: step * x / (a - b)}
        return _Crossing(Estimate(self.ebno_db[left] + step * x, *ends), slopes)

    def required(self, target: float) -> Estimate | None:
        found = self._crossing(target)
        return None if found is None else found.estimate

    def _variance(self, found: _Crossing) -> float:
        """The variance of a crossing's Eb/N0.

        It follows by the delta method, with one imagined burst, as for a rate.
        """
        total = 0.0
        for k, slope in found.slopes.items():
            errors, squares = self._sum("errors", k), self._sum("squares", k)
            spread = (squares + (squares / errors) ** 2) / errors**2 - 1 / self._drops(k)
            total += slope**2 * spread
        return total

    def _covariance(self, own: _Crossing, first: "Curve", theirs: _Crossing) -> float:
        """The covariance of this curve's crossing with that of the first detector.

        Frames that were counted without pairing are taken as independent.
        """
        total = 0.0
        for k in own.slopes.keys() & theirs.slopes.keys():
            product, counts = self._sum("errors", k) * first._sum("errors", k), self.counts[k]
            independent = counts.paired / counts.all_frames / self._drops(k)
            shared = self._sum("shared", k) / product - independent
            total += own.slopes[k] * theirs.slopes[k] * shared
        return total

    def _is_same(self, first: "Curve") -> bool:
        points = range(len(self.counts))
        own, theirs = (sum(x._sum("squares", k) for k in points) for x in (self, first))
        errors = sum(self._sum("errors", k) for k in points)
        return own == theirs == sum(self._sum("shared", k) for k in points) <= errors**2 / _SAME

    def gap_to(self, first: "Curve", target: float, paired: bool = True) -> Estimate | None:
        """The distance in dB to the first detector's curve at the target, with its interval.

        The two intervals are combined with the correlation that the shared samples give, if this
        curve's errors were `paired` with those.
        """
        own, theirs = self._crossing(target), first._crossing(target)
        if own is None or theirs is None:
            return None
        if self is first or (paired and self._is_same(first)):
            return Estimate(0.0, 0.0, 0.0)
        (x, x_low, x_high), (y, y_low, y_high) = own.estimate, theirs.estimate
        if x_low is None or x_high is None or y_low is None or y_high is None:
            return Estimate(x - y, None, None)
        variances = self._variance(own) * first._variance(theirs)
        covariance = self._covariance(own, first, theirs) if paired else 0.0
        correlation = min(covariance / math.sqrt(variances), 1)

        def margin(a: float, b: float) -> float:
            return math.sqrt(max(a**2 + b**2 - 2 * correlation * a * b, 0))

        below, above = margin(x - x_low, y_high - y), margin(x_high - x, y - y_low)
        return Estimate(x - y, x - y - below, x - y + above)
