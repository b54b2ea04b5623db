"""The list search, as in `solvers.list_search`.

Each lane has its own order of the streams. That is a real number for each position, and a
permutation is a row of selections. Within the search, an axis's levels go by their rank.
"""

import math
from typing import Any, NamedTuple

from ..algebra import cholesky, invert, substitute, times_conj
from ..channel import Channel, even, residual_energy
from ..job import CONVERGED, INVALID, fields
from ..lanes import (
    Lanes,
    abs2,
    add_times_conj,
    compose,
    conj,
    exp,
    filled,
    imag,
    log,
    maximum,
    minimum,
    real,
    rint,
    routine,
    sqrt,
    where,
    zero,
)
from ..memory import Arena, Grid, address_of, grid_at, take
from ..output import Output
from ..prior import Prior

SETTINGS = fields(reals="least_variance tie least_miss")

_ERFC_FIT = (
    0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807,
    -0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223,
)  # fmt: skip


class Roots(NamedTuple):
    """What the channel decides. Each has a row for each root, and a column for each position."""

    order: Grid  # the stream
    factors: Grid  # L, a matrix for each root
    inverse_pivots: Grid
    loading: Grid
    mean: Grid  # of the prior
    share: Grid  # one for each root: the list's, in the blend
    floor: Grid  # one for each root: the part of its logits' floor that y does not change


class Work(NamedTuple):
    """By stream, or within a search by position."""

    matrix: Grid
    covariance: Grid
    spare: Grid
    loading: Grid
    variance: Grid
    log_total: Grid  # what normalises the prior
    mean: Grid
    gradient: Grid
    z: Grid
    errors: Grid  # [position, candidate]: e = x − μ
    ranks: Grid  # likewise, of both axes
    metrics: Grid  # [candidate], times σ²
    priors: Grid  # [position, rank]: the logits of both axes, times σ²
    best: Grid  # [position, rank]: the metrics, of both axes
    pooled: Grid  # [stream, rank]


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Roots, Work]:
    n, z, count = even(job.n), compose(one, one), job.level_count
    roots = Roots(
        take(arena, n, n, one),
        take(arena, n * n, n, z),
        take(arena, n, n, one),
        take(arena, n, n, one),
        take(arena, n, n, z),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
    )
    return roots, Work(
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, z),
        take(arena, 1, n, z),
        take(arena, 2, n, z),
        take(arena, n, count, z),
        take(arena, n, count, z),
        take(arena, 1, count, one),
        take(arena, n, count, z),
        take(arena, n, count, z),
        take(arena, n, count, z),
    )


@routine
def _rows(grid: Grid, first: int, columns: int) -> Grid:
    return grid_at(address_of(grid, (first, 0)), columns | 1, grid[0])


@routine
def _pick(grid: Grid, row: int, which: Lanes, count: int) -> Lanes:
    """Each lane's own entry of a row."""
    value = grid[row, 0]
    for k in range(1, count):
        value = where(which == k, grid[row, k], value)
    return value


@routine
def _lattice(job: Any) -> tuple[float, float]:
    """The lowest level, and the distance to the next."""
    levels, top = grid_at(job.levels, 0, 0.0), 0.0
    for k in range(job.level_count):
        top = max(top, levels[k])
    return -top, 2 * top / (job.level_count - 1)


@routine
def _rank(job: Any, label: int) -> int:
    lowest, distance = _lattice(job)
    return int((grid_at(job.levels, 0, 0.0)[label] - lowest) / distance + 0.5)


@routine
def _erfc(x: Lanes) -> Lanes:
    """For x ≥ 0, to a relative 1.2e-7, by the fit in Press et al., *Numerical Recipes*, §6.2."""
    t, series = 1 / (1 + 0.5 * x), zero(x)
    for coefficient in _ERFC_FIT:
        series = series * t + coefficient
    return t * exp(minimum(series - abs2(x), 0))


@routine
def _wrong_slice(job: Any, snr: Lanes) -> Lanes:
    wrong = (1 - 1 / job.level_count) * _erfc(_lattice(job)[1] / 2 * sqrt(snr))
    return wrong * (2 - wrong) if job.axes == 2 else wrong


@routine
def _find_order(job: Any, settings: Any, work: Work, order: Grid, root: int) -> None:
    """By Cholesky's method on the covariance, with the least variance as the next pivot."""
    n, columns, variance = job.n, work.spare, work.variance
    for i in range(n):
        variance[i] = real(work.covariance[i, i])
    chosen = order[n - 1] = filled(variance[0], root)
    for step in range(n - 1):
        pivot = zero(chosen)
        for i in range(n):
            columns[step, i] = _pick(work.covariance, i, chosen, n)
            pivot = where(chosen == i, maximum(variance[i], 1 / real(work.matrix[i, i])), pivot)
        for j in range(step):
            factor = -_pick(columns, j, chosen, n)
            for i in range(n):
                columns[step, i] = add_times_conj(columns[step, i], columns[j, i], factor)
        scale, least, best = 1 / sqrt(pivot), filled(pivot, math.inf), chosen
        for i in range(n):
            columns[step, i] *= scale
            # Those that are fixed stay infinite, and the others finite, whatever rounding does.
            left = minimum(
                filled(pivot, 1e30),
                maximum(filled(pivot, -1e30), variance[i] - abs2(columns[step, i])),
            )
            variance[i] = where((chosen == i) | (variance[i] > 1e31), math.inf, left)
            biased = variance[i] * (1 + settings.tie * i)
            best, least = where(biased < least, i, best), minimum(least, biased)
        chosen = order[n - 2 - step] = best


@routine
def _factorise(job: Any, roots: Roots, work: Work, root: int) -> Lanes:
    """G + diag(λ) in the root's order. Returns where it is definite."""
    n, size = job.n, even(job.n)
    factor = _rows(roots.factors, root * size, size)
    factor[size - 1, size - 1] = 1
    for p in range(n):
        stream = roots.order[root, p]
        roots.loading[root, p] = _pick(work.loading, 0, stream, n)
        roots.mean[root, p] = _pick(work.mean, 0, stream, n)
        for i in range(n):
            work.z[i] = _pick(work.matrix, i, stream, n)
        for q in range(p, n):
            factor[q, p] = _pick(work.z, 0, roots.order[root, q], n)
        if size > n:
            factor[n, p] = 0
    return cholesky(factor, _rows(roots.inverse_pivots, root, size), size)


@routine
def _precision(job: Any, roots: Roots, root: int, p: int) -> Lanes:
    return maximum(1 / abs2(roots.inverse_pivots[root, p]) - roots.loading[root, p], job.negligible)


@routine
def prepare(
    job: Any, settings: Any, own: tuple[Roots, Work], channel: Channel, prior: Prior, out: Output
) -> None:
    (roots, work), size, noise = own, even(job.n), maximum(channel.noise[0], job.epsilon)
    for i in range(size):
        variance = (prior.variance[2 * i] + prior.variance[2 * i + 1]) * 0.5
        variance = maximum(variance, settings.least_variance * job.epsilon)
        work.loading[i] = maximum(noise / variance, job.rounding * channel.power[i])
        work.mean[i] = compose(prior.mean[2 * i], prior.mean[2 * i + 1])
        for j in range(size):
            work.matrix[i, j] = work.covariance[i, j] = channel.gram[i, j]
        work.matrix[i, i] = work.covariance[i, i] = channel.gram[i, i] + work.loading[i]
    definite = invert(work.covariance, work.covariance, work.spare, work.variance, size)

    for i in range(job.n):
        work.log_total[i] = prior.log_total[2 * i] + prior.log_total[2 * i + 1]
    log_miss = zero(noise)
    for root in range(job.n):
        _find_order(job, settings, work, _rows(roots.order, root, size), root)
        definite &= _factorise(job, roots, work, root)
        miss, log_volume = zero(noise), zero(noise)
        for p in range(job.n - 2, -1, -1):
            if p == 0:
                log_miss += log(maximum(miss, settings.least_miss))
            miss += (1 - miss) * _wrong_slice(job, _precision(job, roots, root, p) / noise)
            ratio = roots.loading[root, p] * abs2(roots.inverse_pivots[root, p])
            # The likeliest point has the logit 0, and no candidate can weigh more.
            log_volume += minimum(
                log(ratio) + _pick(work.log_total, 0, roots.order[root, p], job.n), 0
            )
        roots.share[root], roots.floor[root] = 1 - 0.5 * miss, log_volume
    for root in range(job.n):
        roots.floor[root] = roots.floor[root] + log_miss if job.n > 2 else filled(noise, -1e30)
    out.iterations[0], out.status[0] = 1, where(definite, CONVERGED, INVALID)


@routine
def _slice_with_prior(
    job: Any, work: Work, p: int, precision: Lanes, pull: Lanes
) -> tuple[Lanes, Lanes]:
    """The ranks of the likeliest point, and its prior's logit. `pull` is that on x itself."""
    lowest, distance = _lattice(job)
    top_0 = top_1 = filled(precision, -math.inf)
    rank_0 = rank_1 = logit_0 = logit_1 = zero(precision)
    for k in range(job.level_count):
        level, logits = lowest + k * distance, work.priors[p, k]
        score = pull * (2 * level) + logits - compose(precision, precision) * level**2
        first, second = real(score) > top_0, imag(score) > top_1
        top_0, top_1 = maximum(top_0, real(score)), maximum(top_1, imag(score))
        rank_0, logit_0 = where(first, k, rank_0), where(first, real(logits), logit_0)
        rank_1, logit_1 = where(second, k, rank_1), where(second, imag(logits), logit_1)
    return compose(rank_0, rank_1), logit_0 + logit_1


@routine
def _extend(job: Any, roots: Roots, work: Work, root: int, p: int, row: int) -> None:
    """Fix position p in the candidates of one `row` of the root's constellation."""
    n, (lowest, distance), last = job.n, _lattice(job), job.level_count - 1
    factor, mean = _rows(roots.factors, root * even(n), even(n)), roots.mean[root, p]
    pivot, precision = 1 / roots.inverse_pivots[root, p], _precision(job, roots, root, p)
    step, second = filled(pivot, distance), filled(pivot, job.axes - 1)
    corner, loading = compose(filled(pivot, lowest), second * lowest) - mean, roots.loading[root, p]
    slope, origin = pivot / (precision * step), corner / -step
    for c in range(job.level_count):
        fixed = zero(mean)
        for j in range(p + 1, n):
            fixed = add_times_conj(fixed, work.errors[j, c], factor[j, p])
        rest, logit = conj(work.z[p]) - fixed, zero(pivot)
        if p == n - 1:
            ranks = compose(filled(pivot, c), filled(pivot, row))
            if job.prior:
                logit = real(work.priors[p, c]) + imag(work.priors[p, row])
        elif job.prior:
            ranks, logit = _slice_with_prior(
                job, work, p, precision, rest * pivot + mean * precision
            )
        else:
            ranks = rint(rest * slope + origin)
        ranks = compose(
            minimum(maximum(real(ranks), 0), last), minimum(maximum(imag(ranks), 0), last) * second
        )
        e = work.errors[p, c] = corner + ranks * step
        work.ranks[p, c] = ranks
        work.metrics[c] += logit + loading * abs2(e) - abs2(e * pivot - rest)


@routine
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return compose(maximum(real(a), real(b)), maximum(imag(a), imag(b)))


@routine
def _pool(job: Any, work: Work) -> None:
    for p in range(job.n):
        for k in range(job.level_count):
            first, second, rank = (
                real(work.best[p, k]),
                imag(work.best[p, k]),
                filled(work.metrics[0], k),
            )
            for c in range(job.level_count):
                ranks, metric = work.ranks[p, c], work.metrics[c]
                first = where(real(ranks) == rank, maximum(first, metric), first)
                second = where(imag(ranks) == rank, maximum(second, metric), second)
            work.best[p, k] = compose(first, second)


@routine
def _search(job: Any, roots: Roots, work: Work, prior: Prior, noise: Lanes, root: int) -> None:
    n, size, count = job.n, even(job.n), job.level_count
    none = compose(filled(noise, -math.inf), filled(noise, -math.inf))
    for p in range(size):
        stream = roots.order[root, p]
        work.z[0, p], work.z[1, p] = conj(_pick(work.gradient, 0, stream, n)), 0
        for k in range(count):
            work.best[p, k] = none
            if job.prior:
                logits = zero(none)
                for i in range(n):
                    second = prior.logits[2 * i + 1, k] if job.axes == 2 else zero(noise)
                    logits = where(stream == i, compose(prior.logits[2 * i, k], second), logits)
                work.priors[p, _rank(job, k)] = logits * noise
    factor = _rows(roots.factors, root * size, size)
    substitute(work.z, 0, factor, _rows(roots.inverse_pivots, root, size), 0, size)

    for row in range(count if job.axes == 2 else 1):
        for c in range(count):
            work.metrics[c] = 0
        for p in range(n - 1, -1, -1):
            _extend(job, roots, work, root, p, row)
        _pool(job, work)
    for i in range(n):
        for k in range(count):
            found = none
            for p in range(n):
                found = where(roots.order[root, p] == i, work.best[p, k], found)
            work.pooled[i, k] = found if root == 0 else _larger(work.pooled[i, k], found)


@routine
def _linear(
    job: Any, work: Work, channel: Channel, prior: Prior, out: Output, noise: Lanes, i: int
) -> Lanes:
    """Write stream i's LMMSE logits, shifted so that their largest, with the prior, is 0.

    Returns that point's metric, with the other streams at their best real values.
    """
    levels, gain = grid_at(job.levels, 0, 0.0), zero(work.z[0])
    for j in range(job.n):
        gain = add_times_conj(gain, work.covariance[i, j], channel.gram[i, j])
    weight = 1 / (noise * real(work.covariance[i, i]))
    metric = -weight * abs2(out.x_hat[i])
    for axis in range(job.axes):
        d, top = 2 * i + axis, filled(noise, -math.inf)
        estimate = imag(out.x_hat[i]) if axis else real(out.x_hat[i])
        for k in range(job.level_count):
            e = levels[k] - prior.mean[d]
            out.logits[d, k] = weight * e * (estimate + estimate - real(gain) * e)
            top = maximum(top, out.logits[d, k] + prior.logits[d, k])
        for k in range(job.level_count):
            out.logits[d, k] -= top
        metric += top
    return metric


@routine
def _blend(
    job: Any,
    work: Work,
    prior: Prior,
    out: Output,
    noise: Lanes,
    i: int,
    share: Lanes,
    floor: Lanes,
) -> None:
    """Mix the list's logits into LMMSE's. `floor` is that of LMMSE's likeliest point."""
    top, inverse = work.pooled[i, 0], 1 / noise
    for k in range(job.level_count):
        top = _larger(top, work.pooled[i, k])
    floor -= real(top) * inverse  # both axes have the same top, that of the best candidate
    for k in range(job.level_count):
        listed = (work.pooled[i, _rank(job, k)] - top) * inverse
        for axis in range(job.axes):
            d = 2 * i + axis
            logit = (imag(listed) if axis else real(listed)) - prior.logits[d, k]
            linear = out.logits[d, k]
            out.logits[d, k] = share * maximum(logit, linear + floor) + (1 - share) * linear


@routine
def detect(
    job: Any, settings: Any, own: tuple[Roots, Work], channel: Channel, prior: Prior, out: Output
) -> None:
    (roots, work), size, noise = own, even(job.n), maximum(channel.noise[0], job.epsilon)
    residual_energy(channel, channel.gram, work.mean, work.gradient, work.z, size)
    for root in range(job.n):
        _search(job, roots, work, prior, noise, root)

    for i in range(size):
        work.z[i] = conj(work.gradient[i])
    times_conj(out.x_hat, work.covariance, work.z, size, size)
    for i in range(job.n):
        out.no_eff[i] = 1
        floor = roots.floor[i] + _linear(job, work, channel, prior, out, noise, i)
        _blend(job, work, prior, out, noise, i, roots.share[i], floor)
        for d in range(2 * i, 2 * i + job.axes):
            for k in range(job.level_count):
                out.logits[d, k] = where(channel.power[i] > job.negligible, out.logits[d, k], 0)
