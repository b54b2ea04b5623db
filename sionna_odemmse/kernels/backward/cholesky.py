"""The way back through X = A⁻¹, which serves every linear detector that settles.

The plain Ā = −X·X̄·X would multiply its rounding by the square of A's condition number. So X̄ is
never formed, but X̄·Xᴴ from the estimates, and I − R is taken as the X·ηW² that it equals.
"""

from typing import Any

from ..algebra.dense import GENERAL, even, times_adjoint
from ..common.linear import Work, eta_of, no_state
from ..simd.lanes import Lanes, abs2, conj, real, routine, zero
from ..stages.channel import Channel
from .gradient import Gradient
from .linear import Found, pull_factor

reserve = no_state


@routine
def pull_filter(
    job: Any,
    settings: Any,
    state: int,
    own: int,
    channel: Channel,
    work: Work,
    up: Gradient,
    found: Found,
) -> Lanes:
    """Add Xᴴ·(R̄·(I − Rᴴ) − X̄·Xᴴ) to the gradient of W·G·W, and return that of η."""
    size, x, weights, eta = even(job.n), work.filter, work.weights, eta_of(settings, channel)
    left, right, total, eta_up = work.scratch_1, work.scratch_2, found.a, zero(eta)
    for i in range(size):
        for j in range(size):
            left[i, j] = found.response[i, j] * found.amplification[i]
    times_adjoint(total, left, x, size, size, GENERAL)
    times_adjoint(right, found.response_up, found.response, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            total[i, j] += found.filter[i, j]
            eta_up -= real((total[i, j] + right[i, j]) * conj(x[i, j])) * abs2(weights[j])
            left[i, j] = found.response_up[i, j] * (eta * abs2(weights[j]))
    times_adjoint(right, left, x, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            total[i, j] = right[i, j] - total[i, j]
    pull_factor(job, work, total, up)
    return eta_up
