"""RKCD's converged filter, by Chebyshev doubling, as in `solvers.doubling`.

A lane that has converged keeps its X while the others go on.
"""

from typing import Any

from ..._numerics import CYCLE_END, LEFT_BEHIND, MAX_DOUBLINGS, MAX_GUESSED_CONDITION, RESTART
from ..algebra import GENERAL, HERMITIAN, adjoint, multiply
from ..channel import Channel, even
from ..job import fields
from ..lanes import (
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
from ..linear import Problem, Work, no_state
from ..output import end_of

SETTINGS = fields(integers="max_iter")

# While X is still small, forcing its Hermitian form does no harm, and halves a product.
_HERMITIAN_DOUBLINGS = 5

reserve = no_state


@routine
def find_filter(
    job: Any, settings: Any, state: int, channel: Channel, work: Work, problem: Problem
) -> tuple[Lanes, Lanes]:
    n, size, a, x, product = job.n, even(job.n), work.a, work.x, work.spare
    lowest, threshold = problem.lowest, problem.threshold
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
    edge, sure = low * start, maximum(lowest / 2, 1 - radius) * start
    for i in range(size):
        for j in range(size):
            x[i, j], product[i, j] = 0, a[i, j] * start
        x[i, i] = start

    active, steps = lowest > 0, filled(lowest, 1)
    for k in range(MAX_DOUBLINGS):
        if k > 0:
            multiply(product, x, a, size, size, HERMITIAN if k == 1 else GENERAL)
        misfit, trace = zero(lowest), zero(lowest)
        for i in range(n):
            trace += real(x[i, i])
            row = abs2(product[i, i] - 1)
            for j in range(i):
                row += abs2(product[i, j]) + abs2(product[j, i])
            misfit += row
        sure = maximum(sure, 1 - sqrt(misfit))
        stuck = (edge > CYCLE_END) & (misfit > LEFT_BEHIND)
        edge = where(stuck, minimum(maximum(job.rounding * trace, RESTART), edge), edge)
        edge = minimum(maximum(edge, sure), 1)
        gap = 1 - sure
        gain = 2 / (1 + (2 - edge) * edge)

        if k == 0:
            for i in range(size):
                for j in range(size):
                    work.other[i, j] = product[i, j] * start
        elif k <= _HERMITIAN_DOUBLINGS:
            multiply(work.other, product, x, size, size, HERMITIAN)
        else:
            adjoint(work.third, x, size)
            multiply(work.other, product, work.third, size, size, GENERAL)
        for i in range(size):
            for j in range(size):
                x[i, j] = where(active, (x[i, j] + x[i, j] - work.other[i, j]) * gain, x[i, j])
        edge, sure = gain * (2 - edge) * edge, gain * (2 - sure) * sure
        steps = where(active, 2 * steps, steps)
        active &= abs2(abs2(gap)) > threshold
        if not anywhere(active):
            break
    return minimum(steps, settings.max_iter), end_of(~active)
