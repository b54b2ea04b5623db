"""The flow dx/dt = b − (G + η(t)·I)·x on one eigenvalue of G, as in `solvers.flow_exact.Modes`."""

import math
from typing import Any

from ...schedules.quadrature import GROWING_PIECES, PIECE_WIDTH, PIECES, TERMS
from ..job import fields
from ..simd.lanes import (
    Lanes,
    exp,
    filled,
    log1p,
    maximum,
    mean_decay,
    minimum,
    routine,
    signed_exp,
    where,
)
from ..simd.memory import Grid, address_of, grid_at, scalar_of, width

# `transient` is the integral up to t of the schedule's transient part. `definite` says that G has
# no negative eigenvalue.
SETTINGS = fields(integers="definite from_matched_filter", reals="t transient")

_LONGEST = 1e30  # a time, in the channel's units, after which nothing changes any more


@routine
def _range(job: Any) -> int:
    """The largest z for which eᶻ and e⁻ᶻ are computed."""
    return 80 if job.epsilon > 1e-10 else 690


@routine
def scaled_time(t: float, scale: Lanes) -> Lanes:
    """The time t in the units of each channel."""
    return minimum(scale * t, _LONGEST)


@routine
def _look_up(table: int, z: Lanes, scratch: Grid, slope: bool) -> Lanes:
    """Evaluate the polynomials of `schedules.quadrature.as_polynomials`, lane by lane.

    With `slope`, the result for z ≥ 0 is that of `response_slope`.
    """
    position = log1p(abs(z)) * (1 / PIECE_WIDTH)
    position = GROWING_PIECES + where(z < 0, -position, position)
    scratch[0] = where(position > 0, minimum(position, PIECES - 0.5), 0)
    lanes = grid_at(address_of(scratch, 0), 0, scalar_of(z))
    coefficients = grid_at(table, TERMS, 0.0)
    for lane in range(width(scratch)):
        piece = int(lanes[lane])
        place, total, derivative = 2.0 * (lanes[lane] - piece) - 1, 0.0, 0.0
        for k in range(TERMS - 1, -1, -1):
            total, derivative = total * place + coefficients[piece, k], derivative * place + total
        lanes[lane] = derivative * (2 / PIECE_WIDTH) - total if slope else total
    return scratch[0] * signed_exp(maximum(-z, 0)) / (1 + abs(z))


@routine
def mean_response(job: Any, z: Lanes, table: int, scratch: Grid) -> Lanes:
    """The share of an input that is left at the time t, in the mean over its time of entry.

    z is the mode's constant rate times t, and `table` is the schedule's, or else 0. A mode that
    grows beyond the range of numbers gives NaN.
    """
    mean = _look_up(table, z, scratch, False) if table else mean_decay(z)
    return where(z > -_range(job), mean, math.nan)


@routine
def response_slope(z: Lanes, table: int, scratch: Grid) -> Lanes:
    """The derivative of `mean_response` at z ≥ 0, times 1 + z so that it cannot underflow."""
    if table:
        return _look_up(table, z, scratch, True)
    series = filled(z, 1)
    for k in range(14, 0, -1):
        series = 1 - series * z * ((k + 1) / (k * (k + 2)))
    return where(z < 0.5, -0.5 * (1 + z) * series, (exp(-z) - mean_decay(z)) * (1 + 1 / z))


@routine
def decay_slope(job: Any, z: Lanes) -> Lanes:
    """The derivative of e⁻ᶻ. It is 0 where `exp` has stopped falling, for a long t magnifies it."""
    return where(z < _range(job), -signed_exp(-z), 0)
