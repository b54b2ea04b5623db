"""Each linear layer's way to X ≈ A⁻¹, for an A with a unit diagonal.

All leave a small residual I − X·A, and return the iterations and where they converged. A lane that
has converged keeps its X while the others go on.
"""

import math
from typing import Any, NamedTuple

from .._numerics import (
    CYCLE_END,
    LEFT_BEHIND,
    MAX_DOUBLINGS,
    MAX_GUESSED_CONDITION,
    RESTART,
)
from .algebra import (
    GENERAL,
    HERMITIAN,
    adjoint,
    invert,
    multiply,
    substitute,
    tile,
)
from .channel import even
from .lanes import (
    Lanes,
    abs2,
    add_product,
    anywhere,
    conj,
    filled,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from .memory import Grid

# While X is still small, forcing its Hermitian form does no harm, and halves a product.
_HERMITIAN_DOUBLINGS = 5


class Matrices(NamedTuple):
    a: Grid
    x: Grid
    spare: Grid
    other: Grid
    third: Grid
    pivots: Grid


@routine
def decompose(job: Any, work: Matrices, lowest: Lanes, threshold: Lanes) -> tuple[Lanes, Lanes]:
    """The settled flow, as in `solvers.flow_exact`."""
    size = even(job.n)
    for i in range(size):
        for j in range(i + 1):
            work.x[i, j] = work.a[i, j]
    definite = invert(work.x, work.x, work.spare, work.pivots, size)
    return where(definite, 0, math.nan), definite


@routine
def double(job: Any, work: Matrices, lowest: Lanes, threshold: Lanes) -> tuple[Lanes, Lanes]:
    """Chebyshev doubling, as in `solvers.doubling`."""
    n, size, a, x, product = job.n, even(job.n), work.a, work.x, work.spare
    spread2 = zero(lowest)
    for i in range(n):
        for j in range(i):
            spread2 += abs2(a[i, j])
    spread2 *= 2 / n
    reach = sqrt(spread2 * (n - 1))
    high, load = 1 + reach, minimum(spread2, min((n - 1) / job.m, 1.0))
    low = maximum(lowest + abs2(1 - load) / high, 1 - reach)
    low = minimum(maximum(low, high / MAX_GUESSED_CONDITION), 1)
    start = 2 / (low + high)
    edge, sure = low * start, maximum(lowest / 2, 1 - reach) * start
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
    return minimum(steps, job.max_iter), ~active


@routine
def sweep(job: Any, work: Matrices, lowest: Lanes, threshold: Lanes) -> tuple[Lanes, Lanes]:
    """Jacobi-SOR, as in `solvers.sor`. Row i of x and r is the conjugate of column i there."""
    size, a, x, r = even(job.n), work.a, work.x, work.spare
    for i in range(size):
        work.pivots[i] = job.omega
        for j in range(size):
            x[i, j], work.other[i, j] = -a[i, j], a[i, j]
        x[i, i], work.other[i, i] = 1, 0
    multiply(r, work.other, work.other, size, size, HERMITIAN)  # I − (2I − A)·A
    active, sweeps, lag = lowest > 0, zero(lowest), filled(lowest, 1 / job.omega - 1)
    for k in range(job.max_iter + 1):
        worst = zero(lowest)
        for i in range(job.n):
            row = zero(lowest)
            for j in range(job.n):
                row += abs2(r[i, j])
            worst = maximum(worst, row)
        active &= worst > threshold
        if k == job.max_iter or not anywhere(active):
            break
        sweeps += where(active, 1, 0)
        for i in range(0, size, 2):
            substitute(r, i, a, work.pivots, 0, size)
            for j in range(0, size, 2):  # r holds the change, and what the later ones leave undone
                s00, s01, s10, s11 = tile(r, i, a, j, j + 2, size)
                for row_index, left, right in ((i, s00, s01), (i + 1, s10, s11)):
                    first, second = r[row_index, j], r[row_index, j + 1]
                    x[row_index, j] += where(active, first, 0)
                    x[row_index, j + 1] += where(active, second, 0)
                    r[row_index, j] = first * lag - add_product(left, second, a[j, j + 1])
                    r[row_index, j + 1] = second * lag - right
    if anywhere(active):  # as in `solvers.polish`, only a solved filter is replaced by its adjoint
        for i in range(size):
            for j in range(i + 1):
                below, above = x[i, j], x[j, i]
                x[i, j], x[j, i] = (
                    where(active, conj(above), below),
                    where(active, conj(below), above),
                )
    return sweeps, ~active
