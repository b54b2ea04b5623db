"""The unbiased linear filter and its exact error variance, as in `soft`.

With W the weights that give A a unit diagonal, the filter is P = W·X·W.
"""

from typing import Any, NamedTuple

from .._numerics import EXCESS_MSE, NOTICEABLE
from .algebra import GENERAL, adjoint, apply, multiply
from .channel import Channel, even
from .lanes import (
    Lanes,
    abs2,
    add_product,
    anywhere,
    compose,
    conj,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from .memory import Arena, Grid, take
from .solvers import Matrices


class Filter(NamedTuple):
    weights: Grid
    unbias: Grid  # Wᵢ over stream i's gain
    variance: Grid
    scaled: Grid  # conj(W·b)


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> tuple[Matrices, Filter]:
    n, z = even(job.n), compose(one, one)
    work = Matrices(
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, 1, n, one),
    )
    return work, Filter(
        take(arena, 1, n, one), take(arena, 1, n, z), take(arena, 1, n, one), take(arena, 1, n, z)
    )


@routine
def pose(
    job: Any, channel: Channel, work: Matrices, found: Filter, eta: Lanes, noise: Lanes
) -> tuple[Lanes, Lanes]:
    """Fill A. Returns a lower bound on its eigenvalues, and the squared residual to reach."""
    lowest = zero(eta) + 1
    for i in range(even(job.n)):
        loading = maximum(eta, job.rounding * channel.power[i] + job.negligible)
        weight = found.weights[i] = 1 / sqrt(channel.power[i] + loading)
        lowest = minimum(lowest, loading * weight * weight)
        for j in range(i):
            entry = channel.gram[i, j] * (weight * found.weights[j])
            work.a[i, j], work.a[j, i] = entry, conj(entry)
        work.a[i, i] = 1
    return lowest, minimum(maximum(EXCESS_MSE * noise, job.epsilon**2), job.tolerance)


@routine
def _polish(job: Any, work: Matrices, needed: Lanes) -> None:
    """X ← (2I − X·A)·X, for an A that has η in place of the loading."""
    size, x = even(job.n), work.x
    multiply(work.spare, x, work.a, size, size, GENERAL)
    for i in range(size):
        work.spare[i, i] -= 1
    adjoint(work.third, x, size)
    multiply(work.other, work.spare, work.third, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            x[i, j] = where(needed, x[i, j] - work.other[i, j], x[i, j])


@routine
def assess(
    job: Any,
    channel: Channel,
    work: Matrices,
    found: Filter,
    eta: Lanes,
    noise: Lanes,
    converged: Lanes,
) -> None:
    """Fill `unbias` and `variance`.

    A solved MMSE filter has the variance gain·σ²·Pᵢᵢ. Any other costs one more product.
    """
    n, a, x, weights = job.n, work.a, work.x, found.weights
    condition, plain = zero(eta), converged & (abs(eta - noise) <= 0)
    for i in range(n):
        square = abs2(weights[i])
        condition = maximum(condition, real(x[i, i]) * square * channel.power[i])
        plain &= eta >= job.rounding * channel.power[i] + job.negligible
        a[i, i] = where(channel.power[i] > job.negligible, (channel.power[i] + eta) * square, 1)
    needed = converged & (condition * job.rounding > NOTICEABLE)
    if anywhere(needed):
        _polish(job, work, needed)
    plain &= ~needed
    for i in range(even(n)):
        a[i, i] = channel.power[i] * abs2(weights[i])
    if anywhere(~plain):
        multiply(work.spare, x, a, even(n), even(n), GENERAL)

    for i in range(n):
        gain, square = zero(a[0]), abs2(weights[i])
        for j in range(n):
            gain = add_product(gain, x[i, j], a[i, j])
        variance = real(gain) * noise * square * real(x[i, i])
        if anywhere(~plain):
            interference, amplification = zero(eta), zero(eta)
            for j in range(n):
                if j != i:
                    interference += abs2(work.spare[i, j] * (weights[i] / weights[j]))
                amplification += real(work.spare[i, j] * conj(x[i, j]))
            summed = interference + noise * square * maximum(amplification, 0)
            variance = where(plain, variance, summed)
        size = abs2(gain)
        silent = (size <= job.negligible**2) | (size <= variance * job.negligible)
        silent |= channel.power[i] <= job.negligible
        inverse = 1 / where(silent, 1, size)
        found.unbias[i] = where(silent, 0, conj(gain) * inverse * weights[i])
        no_eff = variance * inverse + (4 * job.epsilon) ** 2
        found.variance[i] = where(silent, 1 / job.negligible, no_eff)


@routine
def equalize(
    job: Any, matched: Grid, work: Matrices, found: Filter, x_hat: Grid, no_eff: Grid
) -> None:
    size = even(job.n)
    for i in range(size):
        found.scaled[i] = conj(matched[i]) * found.weights[i]
    apply(x_hat, work.x, found.scaled, size, size)
    for i in range(job.n):
        x_hat[i], no_eff[i] = x_hat[i] * found.unbias[i], found.variance[i]
