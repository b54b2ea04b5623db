"""The whitened normal equations, from the caller's arrays, as in `core.system`.

An odd number of streams or antennas is padded by a row or column of zeros.
"""

from typing import Any, NamedTuple

from ...utils.numerics import GRADED
from ..algebra.dense import HERMITIAN, even, substitute, times_adjoint, times_conj
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    compose,
    conj,
    is_finite,
    maximum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, address_of, gather, grid_at, take, take_scalars
from .noise import CHUNK, Noise


class Channel(NamedTuple):
    """The normal equations of a group of channels, divided by `scale` as in `core.system`."""

    rows: Grid  # the whitened Hᴴ
    gram: Grid
    power: Grid
    received: Grid  # the whitened yᴴ, and a second row for `substitute`
    matched: Grid
    expected: Grid  # what the prior's mean contributes to `received`
    scale: Grid  # this and the next four have one entry
    noise: Grid  # σ²
    energy: Grid  # ‖y‖², which is not finite for bad input
    reference: Grid  # `precision.reference_power`, only for a nonlinear detector
    least_eta: Grid  # as `precision.judge` finds it
    offsets: Grid  # of the group and of the vector, in bytes, in the job's tables `*_of`


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Channel:
    n, m, z = even(job.n), even(job.m), compose(one, one)
    return Channel(
        rows=take(arena, n, m, z),
        gram=take(arena, n, n, z),
        power=take(arena, 1, n, one),
        received=take(arena, 2, m, z),
        matched=take(arena, 1, n, z),
        expected=take(arena, 1, m, z),
        scale=take(arena, 1, 1, one),
        noise=take(arena, 1, 1, one),
        energy=take(arena, 1, 1, one),
        reference=take(arena, 1, 1, one),
        least_eta=take(arena, 1, 1, one),
        offsets=take_scalars(arena, 1, 2, 0),
    )


@routine
def read_rows(job: Any, noise: Noise, channel: Channel, which: Grid) -> None:
    """Fill `rows` with the whitened Hᴴ of the samples `which`."""
    n, m, rows = job.n, job.m, channel.rows
    step = max(CHUNK // n, 1)
    for first in range(0, m, step):
        count = min(step, m - first)
        gather(noise.buffer, job.h, which, 2 * m * n, 2 * first * n, 2 * count * n)
        for k in range(count):
            for i in range(n):
                rows[i, first + k] = conj(noise.buffer[k * n + i]) * noise.weights[first + k]
    if n % 2:
        for k in range(even(m)):
            rows[n, k] = 0
    if m % 2:
        for i in range(n):
            rows[i, m] = 0
    if anywhere(noise.correlated[0] > 0):
        for i in range(0, n, 2):
            substitute(rows, i, noise.lower, noise.pivots, 0, even(m))


@routine
def normal_equations(job: Any, channel: Channel, variance: Lanes) -> Lanes:
    """Fill `gram`, `power`, `scale` and `noise`. Returns where the input is valid.

    An invalid channel is replaced by G = 0 and σ² = 1, which stalls no loop.
    """
    n, gram = job.n, channel.gram
    times_adjoint(gram, channel.rows, channel.rows, even(n), job.m, HERMITIAN)
    total = scale = variance
    for i in range(n):
        total += real(gram[i, i])
        scale = maximum(scale, real(gram[i, i]))
    valid = is_finite(total)
    scale = where(valid & is_finite(1 / scale), scale, 1)
    inverse = 1 / scale
    for i in range(even(n)):
        for j in range(even(n)):
            gram[i, j] = where(valid, gram[i, j] * inverse, 0)
        channel.power[i] = real(gram[i, i])
    channel.scale[0] = scale
    channel.noise[0] = where(valid, variance * inverse + job.least_noise, 1)
    return valid


@routine
def active_streams(job: Any, channel: Channel) -> Lanes:
    """The number of streams that arrive at the receiver, or 1 if none does."""
    count = zero(channel.noise[0])
    for i in range(job.n):
        count += where(channel.power[i] > job.negligible, 1, 0)
    return maximum(count, 1)


@routine
def read_vector(job: Any, noise: Noise, channel: Channel, which: Grid, centred: bool) -> None:
    """Fill `received`, `energy` and `matched`, the last with 0 for bad input."""
    m, received = job.m, channel.received
    gather(noise.buffer, job.y, which, 2 * m, 0, 2 * m)
    received[even(m) - 1] = 0
    for k in range(m):
        received[k] = conj(noise.buffer[k]) * noise.weights[k]
    if anywhere(noise.correlated[0] > 0):
        for k in range(even(m)):
            received[1, k] = 0
        substitute(received, 0, noise.lower, noise.pivots, 0, even(m))
    energy, inverse = zero(channel.scale[0]), 1 / channel.scale[0]
    limited = anywhere(noise.limited[0] > 0)
    for k in range(m):
        if centred:
            received[k] -= channel.expected[k]
        if limited:
            received[k] *= noise.limits[k]
        energy += abs2(received[k])
    times_conj(channel.matched, channel.rows, received, even(job.n), even(m))
    for i in range(even(job.n)):
        channel.matched[i] = where(is_finite(energy * inverse), channel.matched[i] * inverse, 0)
    channel.energy[0] = energy * inverse


@routine
def residual_energy(
    job: Any, channel: Channel, gram: Grid, x: Grid, gradient: Grid, row: Grid, size: int
) -> Lanes:
    """The squared residual ‖y − Hx‖², with Hᴴ(y − Hx) left in `gradient`.

    All four grids are complex, or all in real form. `row` is scratch.
    """
    matched, energy = grid_at(address_of(channel.matched, 0), 0, gram[0]), channel.energy[0]
    for i in range(size):
        row[i] = conj(x[i])
    times_conj(gradient, gram, row, size, size)
    for i in range(size):
        gradient[i] = matched[i] - gradient[i]
        energy -= real(row[i] * (matched[i] + gradient[i]))
    if anywhere(cancels(job, channel)):
        energy = where(cancels(job, channel), misfit(job, channel, x), energy)
    return energy


@routine
def cancels(job: Any, channel: Channel) -> Lanes:
    """The lanes in which a misfit from G and b loses more to rounding than the noise can bear."""
    return GRADED * job.rounding * channel.energy[0] > channel.noise[0]


@routine
def misfit(job: Any, channel: Channel, symbols: Grid) -> Lanes:
    """The squared residual ‖y − Hx‖², from y and H themselves.

    The `symbols` x are complex, or in real form.
    """
    x, energy = grid_at(address_of(symbols, 0), 0, channel.rows[0]), zero(channel.scale[0])
    for k in range(job.m):
        residual = -channel.received[k]
        for i in range(job.n):
            residual = add_times_conj(residual, channel.rows[i, k], x[i])
        energy += abs2(residual)
    return where(is_finite(channel.energy[0]), energy / channel.scale[0], 0)
