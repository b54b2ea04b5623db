"""The prior of each real dimension, as in `core.alphabet` and `core.prior`.

Dimension 2i is stream i's real part, and 2i + 1 its imaginary part, which for PAM has one level.
"""

from typing import Any, NamedTuple

from ...utils.numerics import MAX_PRIOR
from ..algebra.dense import even
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    all_true,
    compose,
    exp,
    is_finite,
    log,
    maximum,
    minimum,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, gather, grid_at, take
from .channel import Channel


class Prior(NamedTuple):
    llrs: Grid
    logits: Grid  # [dimension, level], not normalised
    log_total: Grid  # of each dimension: what normalises them
    mean: Grid
    variance: Grid
    scratch: Grid  # a row of logits for `moments`, which overwrites it
    deviation: Grid  # of each stream, after `centre`


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Prior:
    n = even(job.n)
    return Prior(
        llrs=take(arena, 1, n * job.bits + SLACK, one),
        logits=take(arena, 2 * n, job.level_count, one),
        log_total=take(arena, 1, 2 * n, one),
        mean=take(arena, 1, 2 * n, one),
        variance=take(arena, 1, 2 * n, one),
        scratch=take(arena, 1, job.level_count, one),
        deviation=take(arena, 1, n, one),
    )


@routine
def level_count(job: Any, dimension: int) -> int:
    """The number of levels of a real dimension, which is 1 for the imaginary part of PAM."""
    return job.level_count if dimension % 2 < job.axes else 1


@routine
def levels_of(job: Any, stream: int) -> Grid:
    """The levels of a stream's axes, by their labels."""
    return grid_at(job.levels + stream * job.level_stride, 0, 0.0)


@routine
def moments(job: Any, weights: Grid, dimension: int) -> tuple[Lanes, Lanes, Lanes]:
    """The mean, twice the variance and the log-sum-exp of a dimension's logits in `weights`.

    It overwrites the logits.
    """
    count = level_count(job, dimension)
    if count == 1:
        return zero(weights[0]), zero(weights[0]), weights[0]
    levels, top = levels_of(job, dimension // 2), weights[0]
    for k in range(1, count):
        top = maximum(top, weights[k])
    total = mean = spread = zero(top)
    for k in range(count):
        weights[k] = exp(weights[k] - top)
        total, mean = total + weights[k], mean + weights[k] * levels[k]
    inverse = 1 / total
    mean *= inverse
    for k in range(count):
        spread += weights[k] * abs2(mean - levels[k])
    return mean, 2 * spread * inverse, top + log(total)


@routine
def read(job: Any, prior: Prior, which: Grid) -> Lanes:
    """Fill `prior`, from LLRs of 0 if the job has none. Returns where it holds no NaN."""
    size, llrs = job.n * job.bits, prior.llrs
    valid = all_true(llrs[0])
    if job.prior:
        gather(llrs, job.prior, which, size, 0, size)
    for k in range(size):
        value = minimum(maximum(llrs[k], -MAX_PRIOR), MAX_PRIOR) if job.prior else zero(llrs[k])
        valid &= is_finite(value)
        llrs[k] = where(is_finite(value), value, 0)
    for d in range(2 * job.n):
        count = level_count(job, d)
        for k in range(count):
            logit, place, bit = zero(llrs[0]), count >> 1, d // 2 * job.bits + d % 2
            while place:
                logit += minimum(llrs[bit] if k & place else -llrs[bit], 0)
                place, bit = place >> 1, bit + job.axes
            prior.logits[d, k] = prior.scratch[k] = logit
        prior.mean[d], variance, prior.log_total[d] = moments(job, prior.scratch, d)
        prior.variance[d] = variance + job.epsilon
    for d in range(2 * job.n, 2 * even(job.n)):
        prior.mean[d], prior.variance[d] = 0, 1
    return valid


@routine
def centre(job: Any, prior: Prior, channel: Channel) -> None:
    """Make the channel that of the symbols (s − μ)/√v, which have zero mean and unit power."""
    for k in range(job.m):
        channel.expected[k] = 0
    for i in range(job.n):
        mean = compose(prior.mean[2 * i], prior.mean[2 * i + 1])
        deviation = sqrt((prior.variance[2 * i] + prior.variance[2 * i + 1]) * 0.5)
        for k in range(job.m):
            channel.expected[k] = add_times_conj(channel.expected[k], channel.rows[i, k], mean)
            channel.rows[i, k] *= deviation
        prior.deviation[i] = deviation


@routine
def restore(job: Any, prior: Prior, x_hat: Grid, no_eff: Grid) -> None:
    """Turn estimates of the centred symbols into estimates of those that were sent."""
    for i in range(job.n):
        x_hat[i] = compose(prior.mean[2 * i], prior.mean[2 * i + 1]) + x_hat[i] * prior.deviation[i]
        no_eff[i] *= abs2(prior.deviation[i])
