"""The Eb/N0 for a BLER, from sweeps that spend their frames beside the crossing."""

import functools
import math
from collections.abc import Iterator
from typing import Any

from sionna_odemmse import sweep

from .tables import Row

STEP = 0.25  # dB


def required_ebno(detector: Any, target: float, errors: int, start: float, **link: Any) -> float:
    """The crossing above `start`, interpolated between two points of about this many `errors`."""

    @functools.cache
    def bler(steps: int, wrong: int) -> float:
        frames = math.ceil(wrong / target / link["num_streams"])
        limits = {"target_errors": wrong, "max_frames": frames, "progress": False}
        (row,) = sweep({"own": detector}, **link, **limits, ebno_db=[steps * STEP]).rows()
        return max(row["block_errors"], 0.5) / row["blocks"]

    k = round(start / STEP)
    for stride in (4, 1):
        while bler(k + stride, 10) > target:
            k += stride
    while bler(k, errors) <= target:
        k -= 1
    while bler(k + 1, errors) > target:
        k += 1
    above, below = (math.log(bler(x, errors) / target) for x in (k, k + 1))
    return STEP * (k + above / (above - below))


def passes() -> Iterator[Row]:
    """The Eb/N0 for a BLER of 0.01: (4, 4), Kronecker 0.5, 16-QAM, a (252, 504) code."""
    link = {"num_streams": 4, "num_rx_ant": 4, "tx_corr": 0.5, "rx_corr": 0.5, "coderate": 0.5}
    for name in ("pic", "rkcd", "oamp", "oamp:variant=ep", "list"):
        once, thrice = (
            required_ebno(name, 0.01, 300, 3, **link, code_length=504, passes=x) for x in (1, 3)
        )
        yield {
            "detector": name,
            "1 pass [dB]": once,
            "3 passes [dB]": thrice,
            "gain": once - thrice,
        }
