"""The list search, as in `solvers.list_search`.

Each lane has its own order of the streams. That is a real number for each position. Vectors are
permuted by selections, and matrices by products with a matrix of zeros and ones. Within the search,
an axis's levels go by their rank.
"""

import math
from typing import Any, NamedTuple

from ..algebra.dense import (
    GENERAL,
    HERMITIAN,
    cholesky,
    even,
    invert,
    substitute,
    times_adjoint,
    times_conj,
)
from ..job import CONVERGED, INVALID, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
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
from ..simd.memory import Arena, Grid, rows_from, take, take_scalars
from ..stages.channel import Channel, cancels, misfit, residual_energy
from ..stages.noise import plausible_noise
from ..stages.output import Output
from ..stages.prior import Prior, levels_of

SETTINGS = fields(reals="least_variance tie least_miss")

_AT_ONCE = 16  # candidates, few enough to stay in the first cache

_ERFC_FIT = (
    0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807,
    -0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223,
)  # fmt: skip


class Roots(NamedTuple):
    """The part of the search that depends on the channel and σ², and not on y.

    Each field has a row for each root, and a column for each position.
    """

    order: Grid  # the stream
    factors: Grid  # L, a matrix for each root
    inverse_pivots: Grid
    pivots: Grid
    slope: Grid  # from what is left of z to a rank
    loading: Grid
    mean: Grid  # of the prior
    lattices: Grid  # as in `Work`
    share: Grid  # one for each root: the list's, in the blend
    floor: Grid  # one for each root: the part of its logits' floor that y does not change
    noise: Grid  # one entry: the σ² for which all this holds


class Work(NamedTuple):
    """The working memory of a search, indexed by stream or, within a search, by position."""

    lattices: Grid  # the distance between two levels, and as imaginary part the highest rank
    rank_of: Grid  # [stream, label]: the rank of the level, as plain integers
    axis_bits: Grid  # of each stream without any padding, likewise
    matrix: Grid
    covariance: Grid
    root: Grid  # the upper triangular one of the covariance
    scratch: Grid  # a complex matrix
    permutation: Grid  # [position, stream]
    least_variance: Grid
    loading: Grid
    variance: Grid
    log_total: Grid  # what normalises the prior
    mean: Grid
    gradient: Grid
    z: Grid  # two rows: z within a search, and scratch outside of one
    errors: Grid  # [position, candidate]: e = x − μ
    ranks: Grid  # likewise, of both axes
    metrics: Grid  # [candidate], times σ²
    biases: Grid  # the prior's part of those
    stream_priors: Grid  # [stream, rank]: the logits of both axes, times σ²
    priors: Grid  # [position, rank]: the same
    best: Grid  # [position, rank]: the metrics, of both axes
    pooled: Grid  # [stream, rank]


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Roots, Work]:
    n, z, count = even(job.n), compose(one, one), job.level_count
    roots = Roots(
        order=take(arena, n, n, one),
        factors=take(arena, n * n, n, z),
        inverse_pivots=take(arena, n, n, one),
        pivots=take(arena, n, n, one),
        slope=take(arena, n, n, one),
        loading=take(arena, n, n, one),
        mean=take(arena, n, n, z),
        lattices=take(arena, n, n, z),
        share=take(arena, 1, n, one),
        floor=take(arena, 1, n, one),
        noise=take(arena, 1, 1, one),
    )
    return roots, Work(
        lattices=take(arena, 1, n, z),
        rank_of=take_scalars(arena, n, count, 0),
        axis_bits=take_scalars(arena, 1, n, 0),
        matrix=take(arena, n, n, z),
        covariance=take(arena, n, n, z),
        root=take(arena, n, n, z),
        scratch=take(arena, n, n, z),
        permutation=take(arena, n, n, one),
        least_variance=take(arena, 1, n, one),
        loading=take(arena, 1, n, one),
        variance=take(arena, 1, n, one),
        log_total=take(arena, 1, n, one),
        mean=take(arena, 1, n, z),
        gradient=take(arena, 1, n, z),
        z=take(arena, 2, n, z),
        errors=take(arena, n, _AT_ONCE, z),
        ranks=take(arena, n, _AT_ONCE, z),
        metrics=take(arena, 1, _AT_ONCE, one),
        biases=take(arena, 1, _AT_ONCE, one),
        stream_priors=take(arena, n, count, z),
        priors=take(arena, n, count, z),
        best=take(arena, n, count, z),
        pooled=take(arena, n, count, z),
    )


@routine
def _pick(grid: Grid, row: int, which: Lanes, count: int) -> Lanes:
    """Each lane's own entry of a row."""
    value = grid[row, 0]
    for k in range(1, count):
        value = where(which == k, grid[row, k], value)
    return value


@routine
def _find_lattice(job: Any, work: Work, prior: Prior, noise: Lanes, i: int) -> None:
    """Fill stream i's lattice, ranks and priors from its evenly spaced levels.

    With padding, several labels have one level, and the highest ranks have none.
    """
    levels, top, copies, bits = levels_of(job, i), 0.0, 0, 0
    for k in range(job.level_count):
        top, copies = max(top, levels[k]), copies + (levels[k] == levels[0])
        work.stream_priors[i, k] = compose(filled(noise, -math.inf), filled(noise, -math.inf))
    while copies << bits < job.level_count:
        bits += 1
    last, work.axis_bits[i] = (1 << bits) - 1, bits
    work.lattices[i] = compose(filled(noise, 2 * top / last), filled(noise, last))
    for k in range(job.level_count):
        rank = work.rank_of[i, k] = int((levels[k] / top + 1) * last / 2 + 0.5)
        second = prior.logits[2 * i + 1, k] if job.axes == 2 else zero(noise)
        work.stream_priors[i, rank] = compose(prior.logits[2 * i, k], second) * noise
    padding = job.bits - job.axes * bits
    work.log_total[i] = prior.log_total[2 * i] + prior.log_total[2 * i + 1] - padding * math.log(2)


@routine
def _erfc(x: Lanes) -> Lanes:
    """The complementary error function of x ≥ 0, to a relative 1.2e-7.

    It is the fit in Press et al., *Numerical Recipes*, §6.2.
    """
    t, series = 1 / (1 + 0.5 * x), zero(x)
    for coefficient in _ERFC_FIT:
        series = add_times_conj(filled(t, coefficient), series, t)
    return t * exp(minimum(series - abs2(x), 0))


@routine
def _wrong_slice(job: Any, lattice: Lanes, snr: Lanes) -> Lanes:
    """The chance that a slice at this SNR picks a wrong point."""
    wrong = (1 - 1 / (imag(lattice) + 1)) * _erfc(real(lattice) * 0.5 * sqrt(snr))
    return wrong * (2 - wrong) if job.axes == 2 else wrong


@routine
def _condition(job: Any, work: Work, step: int, chosen: Grid) -> None:
    """Lower the variances by a step of Cholesky's method, on the stream where `chosen` is 1."""
    n, size, columns, variance = job.n, even(job.n), work.scratch, work.variance
    column, earlier, pivot = rows_from(columns, step, size), work.z, zero(variance[0])
    times_conj(column, work.covariance, chosen, size, size)
    times_conj(earlier, columns, chosen, step, size)
    for j in range(step):
        factor = -earlier[j]
        for i in range(n):
            column[i] = add_times_conj(column[i], columns[j, i], factor)
    for i in range(n):
        pivot = where(chosen[i] > 0, maximum(variance[i], work.least_variance[i]), pivot)
    scale, low = 1 / sqrt(pivot), filled(pivot, -1e30)
    for i in range(n):
        column[i] *= scale
        # Those that are fixed stay infinite, and the others finite, whatever rounding does.
        lowered = maximum(low, variance[i] - abs2(column[i]))
        variance[i] = where(variance[i] > 1e31, math.inf, lowered)


@routine
def _find_order(job: Any, settings: Any, work: Work, order: Grid, root: int) -> None:
    """Fill `order` and `permutation`. The open stream with the safest slice is fixed next."""
    n, size, variance = job.n, even(job.n), work.variance
    chosen, tie = filled(variance[0], root), filled(variance[0], settings.tie)
    for i in range(size):
        variance[i] = minimum(filled(tie, 1e30), real(work.covariance[i, i]))
        work.permutation[size - 1, i] = i == n  # the padding stays in its place
    for p in range(n - 1, -1, -1):
        order[p], row = chosen, rows_from(work.permutation, p, size)
        for i in range(size):
            row[i] = where(chosen == i, 1, 0)
        if p > 1:  # otherwise no choice is left
            _condition(job, work, n - 1 - p, row)
        least, bias = filled(tie, math.inf), filled(tie, 1)
        for i in range(n):
            variance[i] = where(row[i] > 0, math.inf, variance[i])
            biased, bias = variance[i] * bias, bias + tie
            if job.level_stride:
                biased = biased / abs2(real(work.lattices[i]))
            chosen, least = where(biased < least, i, chosen), minimum(least, biased)


@routine
def _factorise(job: Any, roots: Roots, work: Work, root: int) -> Lanes:
    """Factorise G + diag(λ) in the root's order, and fill its rows of `roots`.

    Returns where the matrix is definite.
    """
    n, size = job.n, even(job.n)
    factor, permuted_rows = rows_from(roots.factors, root * size, size), work.scratch
    times_adjoint(permuted_rows, work.permutation, work.matrix, size, size, GENERAL)
    times_adjoint(factor, permuted_rows, work.permutation, size, size, HERMITIAN)
    times_conj(rows_from(roots.loading, root, size), work.permutation, work.loading, size, size)
    definite = cholesky(factor, rows_from(roots.inverse_pivots, root, size), size)
    for p in range(n):
        stream = roots.order[root, p]
        roots.mean[root, p] = _pick(work.mean, 0, stream, n) if job.prior else work.mean[0]
        lattice = _pick(work.lattices, 0, stream, n if job.level_stride else 1)
        roots.lattices[root, p] = lattice
        pivot = roots.pivots[root, p] = 1 / roots.inverse_pivots[root, p]
        roots.slope[root, p] = pivot / (_precision(job, roots, root, p) * real(lattice))
    return definite


@routine
def _precision(job: Any, roots: Roots, root: int, p: int) -> Lanes:
    """The power with which the stream at position p is seen, once the later ones are fixed."""
    return maximum(abs2(roots.pivots[root, p]) - roots.loading[root, p], job.negligible)


@routine
def prepare(
    job: Any, settings: Any, own: tuple[Roots, Work], channel: Channel, prior: Prior, out: Output
) -> None:
    """Mark the roots as out of date.

    The work on a channel depends on σ², which a vector may refute. So `detect` calls for it.
    """
    own[0].noise[0] = -1


@routine
def _plan(
    job: Any, settings: Any, own: tuple[Roots, Work], channel: Channel, prior: Prior, noise: Lanes
) -> Lanes:
    """Fill the roots for this σ². Returns where the channel's matrices are definite."""
    (roots, work), size = own, even(job.n)
    for i in range(size):
        variance = (prior.variance[2 * i] + prior.variance[2 * i + 1]) * 0.5
        variance = maximum(variance, settings.least_variance * job.epsilon)
        least = job.rounding * minimum(channel.power[i], channel.reference[0])
        work.loading[i] = maximum(noise / variance, least)
        work.mean[i] = compose(prior.mean[2 * i], prior.mean[2 * i + 1])
        for j in range(size):
            work.matrix[i, j] = work.covariance[i, j] = channel.gram[i, j]
        work.matrix[i, i] = work.covariance[i, i] = channel.gram[i, i] + work.loading[i]
    definite = invert(work.covariance, work.covariance, work.root, work.variance, size)

    for i in range(job.n):
        _find_lattice(job, work, prior, noise, i)
        work.least_variance[i] = 1 / real(work.matrix[i, i])
    log_miss = zero(noise)
    for root in range(job.n):
        _find_order(job, settings, work, rows_from(roots.order, root, size), root)
        definite &= _factorise(job, roots, work, root)
        miss, log_volume = zero(noise), zero(noise)
        for p in range(job.n - 2, -1, -1):
            if p == 0:
                log_miss += log(maximum(miss, settings.least_miss))
            snr = _precision(job, roots, root, p) / noise
            miss += (1 - miss) * _wrong_slice(job, roots.lattices[root, p], snr)
            ratio = roots.loading[root, p] * abs2(roots.inverse_pivots[root, p])
            # The likeliest point has the logit 0, and no candidate can weigh more.
            log_total = _pick(work.log_total, 0, roots.order[root, p], job.n)
            log_volume += minimum(log(ratio) + log_total, 0)
        roots.share[root], roots.floor[root] = 1 - 0.5 * miss, log_volume
    for root in range(job.n):
        roots.floor[root] = roots.floor[root] + log_miss if job.n > 2 else filled(noise, -1e30)
    roots.noise[0] = noise
    return definite


@routine
def _slice_with_prior(
    job: Any, work: Work, p: int, lattice: Lanes, precision: Lanes, pull: Lanes
) -> tuple[Lanes, Lanes]:
    """The ranks of the likeliest point, and its prior's logit. `pull` is that on x itself."""
    lowest, distance = -0.5 * real(lattice) * imag(lattice), real(lattice)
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
    """Slice the rests in `errors[p]` to points, and add their cost to the candidates' metrics.

    The root's `ranks` are given.
    """
    pivot, mean, loading = roots.pivots[root, p], roots.mean[root, p], roots.loading[root, p]
    lattice, slope, second = (
        roots.lattices[root, p],
        roots.slope[root, p],
        filled(pivot, job.axes - 1),
    )
    step, last = real(lattice), imag(lattice)
    lowest = -0.5 * step * last
    corner = compose(lowest, second * lowest) - mean
    origin, with_prior, is_root = corner / -step, job.prior != 0, p == job.n - 1
    for c in range(count):
        rest, metric = work.errors[p, c], work.metrics[c]
        if is_root:
            ranks = work.ranks[p, c]
        elif with_prior:
            precision = _precision(job, roots, root, p)
            pull = rest * pivot + mean * precision
            ranks, logit = _slice_with_prior(job, work, p, lattice, precision, pull)
            metric, work.biases[c] = metric + logit, work.biases[c] + logit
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
    """The larger real part and the larger imaginary part of two numbers."""
    return compose(maximum(real(a), real(b)), maximum(imag(a), imag(b)))


@routine
def _if_rank(ranks: Lanes, rank: Lanes, metric: Lanes) -> Lanes:
    """The metric on each axis that has this rank, and −∞ on any other."""
    first = where(real(ranks) == rank, metric, -math.inf)
    return compose(first, where(imag(ranks) == rank, metric, -math.inf))


@routine
def _pool(job: Any, work: Work, bits: int, first: int, count: int) -> None:
    """Raise `best` by the candidates from number `first` on, of a root with these axis `bits`."""
    root, best = job.n - 1, work.best
    for p in range(root):
        for k in range(0, job.level_count, 2):
            lower, upper, rank = best[p, k], best[p, k + 1], filled(work.metrics[0], k)
            for c in range(count):
                lower = _larger(lower, _if_rank(work.ranks[p, c], rank, work.metrics[c]))
                upper = _larger(upper, _if_rank(work.ranks[p, c], rank + 1, work.metrics[c]))
            best[p, k], best[p, k + 1] = lower, upper
    for c in range(count):
        (k, row), metric = _ranks_of_root(bits, first + c), work.metrics[c]
        best[root, k] = compose(maximum(real(best[root, k]), metric), imag(best[root, k]))
        best[root, row] = compose(real(best[root, row]), maximum(imag(best[root, row]), metric))


@routine
def _ranks_of_root(bits: int, candidate: int) -> tuple[int, int]:
    """The ranks of the root's two axes in the candidate of this number.

    They are the remainder and the quotient by the count of levels, a power of two, which spares the
    division.
    """
    return candidate & ((1 << bits) - 1), candidate >> bits


@routine
def _search(job: Any, roots: Roots, work: Work, noise: Lanes, root: int) -> Lanes:
    """Raise `pooled` by a root's candidates. Returns their best metric without the prior."""
    n, size, count, nearest = job.n, even(job.n), job.level_count, filled(noise, -math.inf)
    none = compose(nearest, nearest)
    for p in range(size):
        stream = roots.order[root, p]
        work.z[0, p], work.z[1, p] = conj(_pick(work.gradient, 0, stream, n)), 0
        for k in range(count):
            work.best[p, k] = none
            if job.prior:
                logits = zero(none)
                for i in range(n):
                    logits = where(stream == i, work.stream_priors[i, k], logits)
                work.priors[p, k] = logits
    factor = rows_from(roots.factors, root * size, size)
    substitute(work.z, 0, factor, rows_from(roots.inverse_pivots, root, size), 0, size)

    bits = work.axis_bits[root]
    at_once = min(1 << job.axes * bits, _AT_ONCE)
    for first in range(0, 1 << job.axes * bits, at_once):
        for c in range(at_once):
            k, row = _ranks_of_root(bits, first + c)
            work.ranks[n - 1, c], work.metrics[c] = compose(filled(noise, k), filled(noise, row)), 0
            if job.prior:
                work.metrics[c] = real(work.priors[n - 1, k]) + imag(work.priors[n - 1, row])
                work.biases[c] = work.metrics[c]
        for p in range(n - 1, -1, -1):
            _cancel(job, work, factor, p, at_once)
            _fix(job, roots, work, root, p, at_once)
        _pool(job, work, bits, first, at_once)
        for c in range(at_once if job.prior else 0):
            nearest = maximum(nearest, work.metrics[c] - work.biases[c])
    for k in range(0 if job.prior else count):
        nearest = maximum(nearest, real(work.best[n - 1, k]))
    for i in range(n):
        for k in range(count):
            found = none
            for p in range(n):
                found = where(roots.order[root, p] == i, work.best[p, k], found)
            work.pooled[i, k] = found if root == 0 else _larger(work.pooled[i, k], found)
    return nearest


@routine
def _estimate(job: Any, work: Work, channel: Channel, change: Grid) -> Lanes:
    """Fill `change` with LMMSE's change of the prior's mean.

    Returns the constant that ‖y − Hx‖² and σ² times the metric add up to, for any x.
    """
    size = even(job.n)
    constant = residual_energy(job, channel, channel.gram, work.mean, work.gradient, work.z, size)
    for j in range(size):
        half = zero(work.z[0])
        for i in range(j + 1):
            half = add_times_conj(half, work.root[i, j], work.gradient[i])
        work.z[j], constant = half, constant - abs2(half)
    times_conj(change, work.root, work.z, size, size)
    penalty = zero(constant)
    for i in range(job.n):
        work.z[i], penalty = work.mean[i] + change[i], penalty + work.loading[i] * abs2(change[i])
    if anywhere(cancels(job, channel)):
        constant = where(cancels(job, channel), misfit(job, channel, work.z) + penalty, constant)
    return constant


@routine
def _linear(
    job: Any, work: Work, channel: Channel, prior: Prior, out: Output, noise: Lanes, i: int
) -> Lanes:
    """Write stream i's LMMSE logits, shifted so that their largest, with the prior, is 0.

    Returns that point's metric, with the other streams at their best real values.
    """
    levels, gain = levels_of(job, i), zero(work.z[0])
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
    job: Any, own: Any, channel: Channel, prior: Prior, out: Output, noise: Lanes, i: int
) -> None:
    """Write stream i's logits: the list's, kept above their floor and mixed with LMMSE's."""
    (roots, work), active = own, channel.power[i] > job.negligible
    floor = roots.floor[i] + _linear(job, work, channel, prior, out, noise, i)
    top, inverse, share = work.pooled[i, 0], 1 / noise, roots.share[i]
    for k in range(job.level_count):
        top = _larger(top, work.pooled[i, k])
    floor -= real(top) * inverse  # both axes have the same top, that of the best candidate
    for k in range(job.level_count):
        listed = (work.pooled[i, work.rank_of[i, k]] - top) * inverse
        for axis in range(job.axes):
            d = 2 * i + axis
            logit = (imag(listed) if axis else real(listed)) - prior.logits[d, k]
            linear = out.logits[d, k]
            blended = share * maximum(logit, linear + floor) + (1 - share) * linear
            out.logits[d, k] = where(active, blended, 0)


@routine
def detect(
    job: Any, settings: Any, own: tuple[Roots, Work], channel: Channel, prior: Prior, out: Output
) -> None:
    """Search for one vector in each lane, a second time if it refutes σ², and fill `out`."""
    roots, work = own
    noise = stated = maximum(channel.noise[0], job.epsilon * channel.reference[0] + job.negligible)
    for attempt in range(2):
        if anywhere(~(noise == roots.noise[0])):
            definite = _plan(job, settings, own, channel, prior, noise)
            out.iterations[0], out.status[0] = 1, where(definite, CONVERGED, INVALID)
        constant, nearest = _estimate(job, work, channel, out.x_hat), filled(noise, -math.inf)
        for root in range(job.n):
            nearest = maximum(nearest, _search(job, roots, work, noise, root))
        if attempt == 0:
            noise = plausible_noise(stated, constant - nearest, filled(noise, job.m))
            if not anywhere(noise > stated):
                break

    for i in range(job.n):
        out.no_eff[i] = 1
        _blend(job, own, channel, prior, out, noise, i)
