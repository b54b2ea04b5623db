"""RKCD's converged filter, by Chebyshev doubling, as in `solvers.doubling`.

A lane that has converged keeps its X while the others go on.
"""

from typing import Any

from ...utils.numerics import (
    CYCLE_END,
    MAX_DOUBLINGS,
    MAX_GUESSED_CONDITION,
    RESTART_BOUND,
    UNSOLVED_RESIDUAL,
)
from ..algebra.dense import GENERAL, HERMITIAN, adjoint, even, times_adjoint
from ..common.linear import Scalars, Work, no_state
from ..job import fields
from ..simd.lanes import (
    Lanes,
    abs2,
    anywhere,
    filled,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..stages.channel import Channel
from ..stages.output import status_of

SETTINGS = fields(integers="max_iter")

# While X is still small, forcing its Hermitian form does no harm, and halves a product.
_HERMITIAN_DOUBLINGS = 5

reserve = no_state


@routine
def find_filter(
    job: Any, settings: Any, state: int, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X by doubling. Returns the single steps that it stands for, and each lane's status."""
    n, size, a, x, product = job.n, even(job.n), work.a, work.filter, work.scratch_1
    correction, x_adjoint = work.scratch_2, work.scratch_3  # X·A·X and Xᴴ
    lowest, threshold = scalars.lowest, scalars.threshold
    spread2 = zero(lowest)
    for i in range(n):
        for j in range(i):
            spread2 += abs2(a[i, j])
    spread2 *= 2 / n
    radius = sqrt(spread2 * (n - 1))
    high, load = 1 + radius, minimum(spread2, min((n - 1) / job.m, 1.0))
    low = maximum(lowest + abs2(1 - load) / high, 1 - radius)
    low = minimum(maximum(low, high / MAX_GUESSED_CONDITION), 1)
    start = 2 / (low + high)
    assumed, proven = low * start, maximum(lowest / 2, 1 - radius) * start
    for i in range(size):
        for j in range(size):
            x[i, j], product[i, j] = 0, a[i, j] * start
        x[i, i] = start

    running, steps = lowest > 0, filled(lowest, 1)
    for k in range(MAX_DOUBLINGS):
        if k > 0:
            times_adjoint(product, x, a, size, size, HERMITIAN if k == 1 else GENERAL)
        residual_norm2, trace = zero(lowest), zero(lowest)
        for i in range(n):
            trace += real(x[i, i])
            row = abs2(product[i, i] - 1)
            for j in range(i):
                row += abs2(product[i, j]) + abs2(product[j, i])
            residual_norm2 += row
        proven = maximum(proven, 1 - sqrt(residual_norm2))
        bound_too_high = (assumed > CYCLE_END) & (residual_norm2 > UNSOLVED_RESIDUAL)
        safe = maximum(job.rounding * trace, RESTART_BOUND)
        assumed = where(bound_too_high, minimum(safe, assumed), assumed)
        assumed = minimum(maximum(assumed, proven), 1)
        gap = 1 - proven
        gain = 2 / (1 + (2 - assumed) * assumed)

        if k == 0:
            for i in range(size):
                for j in range(size):
                    correction[i, j] = product[i, j] * start
        elif k <= _HERMITIAN_DOUBLINGS:
            times_adjoint(correction, product, x, size, size, HERMITIAN)
        else:
            adjoint(x_adjoint, x, size)
            times_adjoint(correction, product, x_adjoint, size, size, GENERAL)
        for i in range(size):
            for j in range(size):
                x[i, j] = where(running, (x[i, j] + x[i, j] - correction[i, j]) * gain, x[i, j])
        assumed, proven = gain * (2 - assumed) * assumed, gain * (2 - proven) * proven
        steps = where(running, 2 * steps, steps)
        running &= abs2(abs2(gap)) > threshold
        if not anywhere(running):
            break
    return minimum(steps, settings.max_iter), status_of(~running)
