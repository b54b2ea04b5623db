"""The list search, as in `solvers.list_search`.

Each lane has its own order of the streams. That is a real number for each position. Vectors are
permuted by selections, and matrices by products with a matrix of zeros and ones. Within the search,
an axis's levels go by their rank.
"""

import math
from typing import Any, NamedTuple

from ..algebra import GENERAL, HERMITIAN, cholesky, invert, substitute, times_adjoint, times_conj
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
from ..memory import Arena, Grid, address_of, grid_at, take, take_scalars
from ..output import Output
from ..prior import Prior

SETTINGS = fields(reals="least_variance tie least_miss")

_AT_ONCE = 16  # candidates, few enough to stay in the first cache

_ERFC_FIT = (
    0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807,
    -0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223,
)  # fmt: skip


class Roots(NamedTuple):
    """What the channel decides. Each has a row for each root, and a column for each position."""

    order: Grid  # the stream
    factors: Grid  # L, a matrix for each root
    inverse_pivots: Grid
    pivots: Grid
    slope: Grid  # from what is left of z to a rank
    loading: Grid
    mean: Grid  # of the prior
    share: Grid  # one for each root: the list's, in the blend
    floor: Grid  # one for each root: the part of its logits' floor that y does not change


class Work(NamedTuple):
    """By stream, or within a search by position."""

    lattice: Grid  # the lowest level, and the distance to the next
    rank_of: Grid  # each level's label, as plain integers
    matrix: Grid
    covariance: Grid
    spare: Grid
    permutation: Grid  # [position, stream]
    least_variance: Grid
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
        take(arena, n, n, one),
        take(arena, n, n, one),
        take(arena, n, n, z),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
    )
    return roots, Work(
        take(arena, 1, 2, one),
        take_scalars(arena, 1, count, 0),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, z),
        take(arena, n, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, one),
        take(arena, 1, n, z),
        take(arena, 1, n, z),
        take(arena, 2, n, z),
        take(arena, n, _AT_ONCE, z),
        take(arena, n, _AT_ONCE, z),
        take(arena, 1, _AT_ONCE, one),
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
def _find_lattice(job: Any, work: Work) -> None:
    levels, top = grid_at(job.levels, 0, 0.0), 0.0
    for k in range(job.level_count):
        top = max(top, levels[k])
    distance = 2 * top / (job.level_count - 1)
    work.lattice[0], work.lattice[1] = -top, distance
    for k in range(job.level_count):
        work.rank_of[k] = int((levels[k] + top) / distance + 0.5)


@routine
def _erfc(x: Lanes) -> Lanes:
    """For x ≥ 0, to a relative 1.2e-7, by the fit in Press et al., *Numerical Recipes*, §6.2."""
    t, series = 1 / (1 + 0.5 * x), zero(x)
    for coefficient in _ERFC_FIT:
        series = add_times_conj(filled(t, coefficient), series, t)
    return t * exp(minimum(series - abs2(x), 0))


@routine
def _wrong_slice(job: Any, distance: Lanes, snr: Lanes) -> Lanes:
    wrong = (1 - 1 / job.level_count) * _erfc(distance * 0.5 * sqrt(snr))
    return wrong * (2 - wrong) if job.axes == 2 else wrong


@routine
def _condition(job: Any, work: Work, step: int, chosen: Grid) -> None:
    """Lower the variances by a step of Cholesky's method, on the stream where `chosen` is 1."""
    n, size, columns, variance = job.n, even(job.n), work.spare, work.variance
    column, pivot = _rows(columns, step, size), zero(variance[0])
    times_conj(column, work.covariance, chosen, size, size)
    times_conj(work.z, columns, chosen, step, size)
    for j in range(step):
        factor = -work.z[j]
        for i in range(n):
            column[i] = add_times_conj(column[i], columns[j, i], factor)
    for i in range(n):
        pivot = where(chosen[i] > 0, maximum(variance[i], work.least_variance[i]), pivot)
    scale, low = 1 / sqrt(pivot), filled(pivot, -1e30)
    for i in range(n):
        column[i] *= scale
        # Those that are fixed stay infinite, and the others finite, whatever rounding does.
        variance[i] = where(
            variance[i] > 1e31, math.inf, maximum(low, variance[i] - abs2(column[i]))
        )


@routine
def _find_order(job: Any, settings: Any, work: Work, order: Grid, root: int) -> None:
    """Fill `order` and `permutation`. The open stream with the least variance is fixed next."""
    n, size, variance = job.n, even(job.n), work.variance
    chosen, tie = filled(variance[0], root), filled(variance[0], settings.tie)
    for i in range(size):
        variance[i] = minimum(filled(tie, 1e30), real(work.covariance[i, i]))
        work.permutation[size - 1, i] = i == n  # the padding stays in its place
    for p in range(n - 1, -1, -1):
        order[p], row = chosen, _rows(work.permutation, p, size)
        for i in range(size):
            row[i] = where(chosen == i, 1, 0)
        if p > 1:  # otherwise no choice is left
            _condition(job, work, n - 1 - p, row)
        least, bias = filled(tie, math.inf), filled(tie, 1)
        for i in range(n):
            variance[i] = where(row[i] > 0, math.inf, variance[i])
            biased, bias = variance[i] * bias, bias + tie
            chosen, least = where(biased < least, i, chosen), minimum(least, biased)


@routine
def _factorise(job: Any, roots: Roots, work: Work, root: int) -> Lanes:
    """G + diag(λ) in the root's order. Returns where it is definite."""
    n, size = job.n, even(job.n)
    factor = _rows(roots.factors, root * size, size)
    times_adjoint(work.spare, work.permutation, work.matrix, size, size, GENERAL)
    times_adjoint(factor, work.spare, work.permutation, size, size, HERMITIAN)
    times_conj(_rows(roots.loading, root, size), work.permutation, work.loading, size, size)
    definite = cholesky(factor, _rows(roots.inverse_pivots, root, size), size)
    for p in range(n):
        roots.mean[root, p] = (
            _pick(work.mean, 0, roots.order[root, p], n) if job.prior else work.mean[0]
        )
        pivot = roots.pivots[root, p] = 1 / roots.inverse_pivots[root, p]
        roots.slope[root, p] = pivot / (_precision(job, roots, root, p) * work.lattice[1])
    return definite


@routine
def _precision(job: Any, roots: Roots, root: int, p: int) -> Lanes:
    return maximum(abs2(roots.pivots[root, p]) - roots.loading[root, p], job.negligible)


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

    _find_lattice(job, work)
    for i in range(job.n):
        work.least_variance[i] = 1 / real(work.matrix[i, i])
        work.log_total[i] = prior.log_total[2 * i] + prior.log_total[2 * i + 1]
    log_miss = zero(noise)
    for root in range(job.n):
        _find_order(job, settings, work, _rows(roots.order, root, size), root)
        definite &= _factorise(job, roots, work, root)
        miss, log_volume = zero(noise), zero(noise)
        for p in range(job.n - 2, -1, -1):
            if p == 0:
                log_miss += log(maximum(miss, settings.least_miss))
            snr = _precision(job, roots, root, p) / noise
            miss += (1 - miss) * _wrong_slice(job, work.lattice[1], snr)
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
    lowest, distance = work.lattice[0], work.lattice[1]
    top_0 = top_1 = filled(precision, -math.inf)
    rank_0 = rank_1 = logit_0 = logit_1 = zero(precision)
    for k in range(job.level_count):
        level, logits = lowest + k * distance, work.priors[p, k]
        score = pull * (level + level) + logits - compose(precision, precision) * abs2(level)
        first, second = real(score) > top_0, imag(score) > top_1
        top_0, top_1 = maximum(top_0, real(score)), maximum(top_1, imag(score))
        rank_0, logit_0 = where(first, k, rank_0), where(first, real(logits), logit_0)
        rank_1, logit_1 = where(second, k, rank_1), where(second, imag(logits), logit_1)
    return compose(rank_0, rank_1), logit_0 + logit_1


@routine
def _cancel(job: Any, work: Work, factor: Grid, p: int, count: int) -> None:
    """Put in `errors[p]` what is left of z there, less the streams that are fixed."""
    n, errors, start = job.n, work.errors, -conj(work.z[p])
    for c in range(0, count, 2):
        first = second = start
        for j in range(p + 1, n):
            first = add_times_conj(first, errors[j, c], factor[j, p])
            second = add_times_conj(second, errors[j, c + 1], factor[j, p])
        errors[p, c], errors[p, c + 1] = -first, -second


@routine
def _fix(job: Any, roots: Roots, work: Work, root: int, p: int, count: int) -> None:
    """Turn the rests in `errors[p]` into points. The root's `ranks` are given."""
    pivot, mean, loading = roots.pivots[root, p], roots.mean[root, p], roots.loading[root, p]
    lowest, step, slope = work.lattice[0], work.lattice[1], roots.slope[root, p]
    last, second = filled(pivot, job.level_count - 1), filled(pivot, job.axes - 1)
    corner = compose(lowest, second * lowest) - mean
    origin, with_prior, is_root = corner / -step, job.prior != 0, p == job.n - 1
    for c in range(count):
        rest, metric = work.errors[p, c], work.metrics[c]
        if is_root:
            ranks = work.ranks[p, c]
        elif with_prior:
            precision = _precision(job, roots, root, p)
            ranks, logit = _slice_with_prior(
                job, work, p, precision, rest * pivot + mean * precision
            )
            metric += logit
        else:
            ranks = rint(add_times_conj(origin, rest, slope))
        ranks = work.ranks[p, c] = compose(
            minimum(maximum(real(ranks), 0), last), minimum(maximum(imag(ranks), 0), last * second)
        )
        e = work.errors[p, c] = add_times_conj(corner, ranks, step)
        metric = add_times_conj(metric, loading, abs2(e))
        work.metrics[c] = metric - abs2(add_times_conj(rest, e, -pivot))


@routine
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return compose(maximum(real(a), real(b)), maximum(imag(a), imag(b)))


@routine
def _if_rank(ranks: Lanes, rank: Lanes, metric: Lanes) -> Lanes:
    return compose(
        where(real(ranks) == rank, metric, -math.inf), where(imag(ranks) == rank, metric, -math.inf)
    )


@routine
def _pool(job: Any, work: Work, first: int, count: int) -> None:
    """Raise `best` by the candidates from number `first` on."""
    root, best = job.n - 1, work.best
    for p in range(root):
        for k in range(0, job.level_count, 2):
            lower, upper, rank = best[p, k], best[p, k + 1], filled(work.metrics[0], k)
            for c in range(count):
                lower = _larger(lower, _if_rank(work.ranks[p, c], rank, work.metrics[c]))
                upper = _larger(upper, _if_rank(work.ranks[p, c], rank + 1, work.metrics[c]))
            best[p, k], best[p, k + 1] = lower, upper
    for c in range(count):
        (k, row), metric = _ranks_of_root(job, first + c), work.metrics[c]
        best[root, k] = compose(maximum(real(best[root, k]), metric), imag(best[root, k]))
        best[root, row] = compose(real(best[root, row]), maximum(imag(best[root, row]), metric))


@routine
def _ranks_of_root(job: Any, candidate: int) -> tuple[int, int]:
    """Its number, divided by the count of levels: a power of two, which spares the division."""
    bits_of_axis = job.bits >> (job.axes - 1)
    return candidate & (job.level_count - 1), candidate >> bits_of_axis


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
                work.priors[p, work.rank_of[k]] = logits * noise
    factor = _rows(roots.factors, root * size, size)
    substitute(work.z, 0, factor, _rows(roots.inverse_pivots, root, size), 0, size)

    at_once = min(1 << job.bits, _AT_ONCE)
    for first in range(0, 1 << job.bits, at_once):
        for c in range(at_once):
            k, row = _ranks_of_root(job, first + c)
            work.ranks[n - 1, c], work.metrics[c] = compose(filled(noise, k), filled(noise, row)), 0
            if job.prior:
                work.metrics[c] = real(work.priors[n - 1, k]) + imag(work.priors[n - 1, row])
        for p in range(n - 1, -1, -1):
            _cancel(job, work, factor, p, at_once)
            _fix(job, roots, work, root, p, at_once)
        _pool(job, work, first, at_once)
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
        listed = (work.pooled[i, work.rank_of[k]] - top) * inverse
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
