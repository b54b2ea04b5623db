"""The way back through the normal equations and the whitening, to y, H and the noise.

With Z = [y, H] and T = S/σ², a detector depends on them only through ZᴴT⁻¹Z and σ². So the
gradient of T is −½·Z̄·(T⁻¹Z)ᴴ, and needs no way back through Cholesky's method.
"""

from typing import Any, NamedTuple

from ...utils.numerics import GRADED, MAX_UNIT
from ..algebra.dense import clear, even, plus_adjoint, tile
from ..simd.lanes import (
    Lanes,
    add_times_conj,
    anywhere,
    compose,
    conj,
    maximum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, grid_at, scatter, take
from ..stages.channel import Channel
from ..stages.noise import Noise
from .gradient import Gradient


class Inputs(NamedTuple):
    """The whitened inputs with an antenna in each row, and their gradients."""

    h: Grid
    h_up: Grid
    y: Grid  # a column, and a second one of zeros
    y_up: Grid
    covariance_up: Grid  # the lower triangle of Z̄·(T⁻¹Z)ᴴ
    trace: Grid  # Re tr(Z̄ᴴZ)
    # Flat sums in the layout of the caller's arrays, as `launching.sums` describes them.
    y_sum: Grid
    h_sum: Grid
    noise_sum: Grid
    weights_sum: Grid


@routine
def _wants_covariance(job: Any, settings: Any) -> int:
    return int(job.has_covariance != 0 and settings.noise_gradient != 0)


@routine
def cancels(job: Any, settings: Any, channel: Channel) -> Lanes:
    """The lanes in which rounding would spoil the gradient of S.

    It is a difference of products of y and H, in which only the noise is left of the signal.
    """
    strongest = zero(channel.noise[0])
    for i in range(job.n * _wants_covariance(job, settings)):
        strongest = maximum(strongest, channel.power[i])
    return GRADED * job.rounding * strongest > channel.noise[0]


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Inputs:
    n, m, z = even(job.n), even(job.m), compose(one, one)
    rows = m * job.has_covariance * int(settings.noise_rows != 0)
    return Inputs(
        h=take(arena, m, n, z),
        h_up=take(arena, m, n, z),
        y=take(arena, m, 2, z),
        y_up=take(arena, m, 2, z),
        covariance_up=take(arena, rows, m, z),
        trace=take(arena, 1, 1, one),
        y_sum=take(arena, 1, m + SLACK, z),
        h_sum=take(arena, 1, m * n + SLACK, z),
        noise_sum=take(arena, 1, rows * m + SLACK, z),
        weights_sum=take(arena, 1, settings.weight_count + SLACK, one),
    )


@routine
def begin(job: Any, settings: Any, channel: Channel, own: Inputs) -> None:
    """Fill `h`, and clear the gradients of a channel."""
    n, m = even(job.n), even(job.m)
    for k in range(m):
        for i in range(n):
            own.h[k, i], own.h_up[k, i] = conj(channel.rows[i, k]), 0
    clear(own.covariance_up, m * _wants_covariance(job, settings), m)
    own.trace[0] = 0


@routine
def _unwhiten(job: Any, noise: Noise, z: Grid, columns: int) -> None:
    """Multiply z [m, columns] by the adjoint of the matrix that whitens."""
    if anywhere(noise.limited[0] > 0):
        for k in range(job.m):
            for c in range(columns):
                z[k, c] *= noise.limits[k]
    if anywhere(noise.correlated[0] > 0):
        for j in range(job.m - 1, -1, -1):
            for c in range(0, columns, 2):
                first, second = -z[j, c], -z[j, c + 1]
                for k in range(j + 1, job.m):
                    first = add_times_conj(first, z[k, c], noise.lower[k, j])
                    second = add_times_conj(second, z[k, c + 1], noise.lower[k, j])
                z[j, c], z[j, c + 1] = -first * noise.pivots[j], -second * noise.pivots[j]
    if job.has_covariance:
        for k in range(job.m):
            for c in range(columns):
                z[k, c] *= noise.weights[k]


@routine
def _pull_whitening(
    job: Any, settings: Any, noise: Noise, own: Inputs, z: Grid, z_up: Grid, columns: int
) -> None:
    """Turn `z_up` into the gradient before the whitening, and add to that of S. It spoils z."""
    if not _wants_covariance(job, settings):
        _unwhiten(job, noise, z_up, columns)
        return
    for k in range(job.m):
        for c in range(columns):
            own.trace[0] += real(z_up[k, c] * conj(z[k, c]))
    _unwhiten(job, noise, z_up, columns)
    _unwhiten(job, noise, z, columns)
    found = own.covariance_up
    for i in range(0, job.m, 2):
        for j in range(0, i + 2, 2):
            s00, s01, s10, s11 = tile(z_up, i, z, j, 0, columns)
            found[i, j], found[i, j + 1] = found[i, j] + s00, found[i, j + 1] + s01
            found[i + 1, j], found[i + 1, j + 1] = found[i + 1, j] + s10, found[i + 1, j + 1] + s11


@routine
def _hand_over(total: Grid, address: int, rows: int, size: int, entries: int) -> None:
    """Write a sum of `size` reals to the `rows` of its array and clear it, if those exist."""
    which = grid_at(rows, 0, 0)
    if which[0] >= 0:
        scatter(total, address, which, size)
        clear(total, 1, entries)


@routine
def pull_vector(
    job: Any, settings: Any, noise: Noise, channel: Channel, own: Inputs, up: Gradient, used: Lanes
) -> None:
    """Write the gradient of y, and add to those of H and S, from those of b and ‖y‖²."""
    n, m, inverse = job.n, job.m, 1 / channel.scale[0]
    for i in range(n):
        up.matched[i] *= inverse
    covariance = _wants_covariance(job, settings)
    if settings.h_gradient or covariance:
        for k in range(m):
            y = conj(channel.received[k])
            for i in range(n):
                own.h_up[k, i] = add_times_conj(own.h_up[k, i], y, up.matched[i])
    if not (settings.y_gradient or covariance):
        return
    clear(own.y, even(m), 2)
    clear(own.y_up, even(m), 2)
    for k in range(m):
        own.y[k, 0] = conj(channel.received[k])
        total = own.y[k, 0] * (2 * up.energy[0] * inverse)
        for i in range(n):
            total = add_times_conj(total, up.matched[i], channel.rows[i, k])
        own.y_up[k, 0] = total
    _pull_whitening(job, settings, noise, own, own.y, own.y_up, 1)
    if settings.y_gradient:
        for k in range(m):
            own.y_sum[k] += where(used, own.y_up[k, 0], 0)
        rows = settings.y_rows + channel.offsets[1]
        _hand_over(own.y_sum, settings.y_gradient, rows, 2 * m, m)


@routine
def _pull_gram(job: Any, channel: Channel, own: Inputs, gram_up: Grid) -> None:
    """Add H·(Ḡ + Ḡᴴ) to the gradient of H."""
    n, found = even(job.n), own.h_up
    plus_adjoint(gram_up, gram_up, 1 / channel.scale[0], n)
    for k in range(0, job.m, 2):
        for i in range(0, n, 2):
            s00, s01, s10, s11 = tile(own.h, k, gram_up, i, 0, job.n)
            found[k, i], found[k, i + 1] = found[k, i] + s00, found[k, i + 1] + s01
            found[k + 1, i], found[k + 1, i + 1] = found[k + 1, i] + s10, found[k + 1, i + 1] + s11


@routine
def _add_covariance(
    job: Any, noise: Noise, own: Inputs, variance: Lanes, direct: Lanes, used: Lanes
) -> None:
    """Add the gradient of S = σ²·T to its sum. `direct` is that of σ² at a fixed T."""
    m, half = job.m, 0.5 / where(variance > 0, variance, 1)
    mean_up = where(variance == MAX_UNIT, 0, direct + own.trace[0] * half)
    for i in range(m):
        for j in range(i):
            entry = where(used, own.covariance_up[i, j] * half, 0)
            own.noise_sum[i * m + j] -= entry
            own.noise_sum[j * m + i] -= conj(entry)
        own_up = mean_up * noise.shares[i] - real(own.covariance_up[i, i]) * half
        own.noise_sum[i * m + i] += where(used, own_up, 0)


@routine
def pull_channel(
    job: Any,
    settings: Any,
    noise: Noise,
    channel: Channel,
    own: Inputs,
    up: Gradient,
    variance: Lanes,
    used: Lanes,
) -> None:
    """Complete and write the gradients of H, of the noise and of the weights."""
    n, m, offset = job.n, job.m, channel.offsets[0]
    if settings.h_gradient or _wants_covariance(job, settings):
        _pull_gram(job, channel, own, up.gram)
        _pull_whitening(job, settings, noise, own, own.h, own.h_up, n)
    if settings.h_gradient:
        for k in range(m):
            for i in range(n):
                own.h_sum[k * n + i] += where(used, own.h_up[k, i], 0)
        _hand_over(own.h_sum, settings.h_gradient, settings.h_rows + offset, 2 * m * n, m * n)
    if settings.noise_gradient:
        direct, rows = up.noise[0] / channel.scale[0], settings.noise_rows + offset
        if job.has_covariance:
            _add_covariance(job, noise, own, variance, direct, used)
            _hand_over(own.noise_sum, settings.noise_gradient, rows, 2 * m * m, m * m)
        else:
            own.noise_sum[0] += where(used, direct, 0)
            _hand_over(own.noise_sum, settings.noise_gradient, rows, 1, 1)
    if settings.weights_gradient:
        count, rows = settings.weight_count, settings.weights_rows + offset
        for k in range(count):
            own.weights_sum[k] += where(used, up.weights[k], 0)
        _hand_over(own.weights_sum, settings.weights_gradient, rows, count, count)
