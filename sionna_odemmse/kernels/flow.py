"""The flow dx/dt = b − (G + η(t)·I)·x on one eigenvalue of G, as in `solvers.flow_exact.Modes`."""

import math
from typing import Any

from ..schedules.quadrature import GROWING_PIECES, PIECE_WIDTH, PIECES, TERMS
from .channel import Channel
from .job import fields
from .lanes import Lanes, log1p, maximum, mean_decay, minimum, routine, signed_exp, where
from .memory import Grid, address_of, grid_at, scalar_of, width
from .modes import extremes

# `transient` is the integral up to t of the schedule's transient part. `definite` says that G has
# no negative eigenvalue.
SETTINGS = fields(integers="definite from_matched_filter", reals="t transient")

_LONGEST = 1e30  # a time, in the channel's units, after which nothing changes any more


@routine
def safe_eta(job: Any, channel: Channel, values: Grid, eta: Lanes) -> Lanes:
    """An eigenvalue is only known to within rounding of the largest one."""
    floor = job.rounding * maximum(extremes(job, channel.power)[1], 0) + job.negligible
    return maximum(eta, floor * maximum(extremes(job, values)[1] * 0.25, 1))


@routine
def scaled_time(t: float, scale: Lanes) -> Lanes:
    return minimum(scale * t, _LONGEST)


@routine
def _look_up(table: int, z: Lanes, spare: Grid) -> Lanes:
    """Evaluate the polynomials of `quadrature.as_polynomials`, one lane after the other."""
    position = log1p(abs(z)) * (1 / PIECE_WIDTH)
    position = GROWING_PIECES + where(z < 0, -position, position)
    spare[0] = where(position > 0, minimum(position, PIECES - 0.5), 0)
    lanes, coefficients = grid_at(address_of(spare, 0), 0, scalar_of(z)), grid_at(table, TERMS, 0.0)
    for lane in range(width(spare)):
        piece = int(lanes[lane])
        place, total = 2.0 * (lanes[lane] - piece) - 1, 0.0
        for k in range(TERMS - 1, -1, -1):
            total = total * place + coefficients[piece, k]
        lanes[lane] = total
    return spare[0] * signed_exp(maximum(-z, 0)) / (1 + abs(z))


@routine
def mean_response(job: Any, z: Lanes, table: int, spare: Grid) -> Lanes:
    """What is left at the time t of an input, in the mean over its time of entry.

    z is the mode's constant rate times t, and `table` is the schedule's, or else 0. A mode that
    grows beyond the range of numbers gives NaN.
    """
    mean = _look_up(table, z, spare) if table else mean_decay(z)
    return where(z > (-80 if job.epsilon > 1e-10 else -690), mean, math.nan)
