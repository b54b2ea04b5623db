"""The points that a sweep without a given range adds, until its curves enclose the target.

All follows from the counts of finished points, so a resumed sweep or a cluster adds the same.
"""

from itertools import pairwise

from ..setup.settings import MAX_DB, Settings
from .counts import Counts, rate

# A curve has stopped falling if it keeps this share of its BER over so many dB. The BER serves with
# a code too, since the BLER stays at 1 until shortly before it falls.
_KEPT, _WINDOW_DB = 0.9, 20
_LONGEST_STEP_DB = 10
_STEEP = 4  # the parts of a usual step, where a curve goes from above the target to no error


def need(
    settings: Settings, sizes: dict[str, int], curve: dict[float, Counts], target: float
) -> float | str | None:
    """The Eb/N0 that a detector's curve needs next, or why it cannot enclose the target.

    It is None if the curve does. `curve` has the counts by rising Eb/N0, and `sizes` the
    units of a frame.
    """
    unit, step = "block" if settings.coded else "bit", settings.step_db

    def share(ebno_db: float, unit: str) -> float:
        counts, size = curve[ebno_db], sizes[unit]
        return float(getattr(counts, f"{unit}_errors") / (size * counts.all_frames))

    def whole_steps(decibels: float) -> float:
        return max(decibels // step, 1) * step

    if falls := [(a, b) for a, b in pairwise(curve) if share(a, unit) >= target > share(b, unit)]:
        low, high = falls[-1]
        if (gap := round(high - low, 6)) > step:
            return low + whole_steps(gap / 2)
        if share(high, unit):
            return None
        limit = rate(0, 0, settings.drops(curve[high].all_frames), 1).high or 1
        if gap > step / _STEEP and limit < target:
            return low + gap / 2
        return f"no error was seen at {high:g} dB, the first point below it. Raise `max_frames`"
    first, last = min(curve), max(curve)
    stride = whole_steps(min((last - first) / 3, _LONGEST_STEP_DB))
    if share(first, unit) < target:
        if first <= -MAX_DB:
            return f"the rate lies below it even at {first:g} dB"
        return max(first - stride, -MAX_DB)
    before = max((x for x in curve if x <= last - _WINDOW_DB), default=None)
    if before is not None and share(last, "bit") > _KEPT * share(before, "bit"):
        flat = f"the BER has stopped falling: it lost under a tenth from {before:g} to {last:g} dB"
        if curve[last].nan_frames and settings.precision == "single":
            return f"{flat}, where frames gave NaN. Setting `precision` to double may help"
        return flat
    if last >= MAX_DB:
        return f"the rate lies above it even at {last:g} dB, where a sweep ends"
    return min(last + stride, MAX_DB)
