"""From the caller's arrays to the whitened normal equations, as in `core`.

An odd number of streams or antennas is padded by a row or column of zeros.
"""

import math
from typing import Any, NamedTuple

from .algebra import HERMITIAN, cholesky, substitute, times_adjoint, times_conj
from .lanes import (
    Lanes,
    abs2,
    anywhere,
    compose,
    conj,
    imag,
    is_finite,
    maximum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from .memory import SLACK, Arena, Grid, address_of, gather, grid_at, take, take_scalars, width

_CHUNK = 128  # complex entries of H that are turned into lanes at a time


class Noise(NamedTuple):
    """S/σ² = D⁻¹·L·Lᴴ·D⁻¹, with the `weights` on the diagonal of D."""

    weights: Grid
    lower: Grid
    pivots: Grid
    correlated: Grid  # 1 in the lanes whose L is not the identity
    buffer: Grid


class Channel(NamedTuple):
    """All is divided by `scale`, as in `core.system`."""

    rows: Grid  # the whitened Hᴴ
    gram: Grid
    power: Grid
    received: Grid  # the whitened yᴴ, and a second row for `substitute`
    matched: Grid
    expected: Grid  # what the prior's mean contributes to `received`
    scale: Grid  # this and the next two have one entry
    noise: Grid  # σ²
    energy: Grid  # ‖y‖², which is not finite for bad input
    offsets: Grid  # of the group and of the vector, in bytes, in the job's tables `*_of`


@routine
def even(size: int) -> int:
    return size + size % 2


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> tuple[Noise, Channel]:
    n, m, z = even(job.n), even(job.m), compose(one, one)
    noise = Noise(
        take(arena, 1, m, one),
        take(arena, m * job.has_covariance, m, z),
        take(arena, 1, m, one),
        take(arena, 1, 1, one),
        take(arena, 1, max(m, n, _CHUNK) + SLACK, z),
    )
    return noise, Channel(
        take(arena, n, m, z),
        take(arena, n, n, z),
        take(arena, 1, n, one),
        take(arena, 2, m, z),
        take(arena, 1, n, z),
        take(arena, 1, m, z),
        take(arena, 1, 1, one),
        take(arena, 1, 1, one),
        take(arena, 1, 1, one),
        take_scalars(arena, 1, 2, 0),
    )


@routine
def _read_diagonals(job: Any, noise: Noise, which: Grid, scalar: Any) -> None:
    """Copy each lane's diagonal of S to the buffer, and see whether S has any other entry."""
    m, lanes = job.m, width(noise.weights)
    diagonal = grid_at(address_of(noise.buffer, 0), lanes, scalar)
    correlated = grid_at(address_of(noise.correlated, 0), lanes, scalar)
    matrices = grid_at(job.noise, 2 * m * m, scalar)
    for lane in range(lanes):
        s, used = grid_at(address_of(matrices, (which[lane], 0)), 2 * m, scalar), 0
        for k in range(m):
            re, im = s[k, 2 * k], s[k, 2 * k + 1]
            diagonal[2 * k, lane], diagonal[2 * k + 1, lane] = re, im
            used -= (re != 0) + (im != 0)
        if m > 1 and s[2] != 0:
            used = 1
        else:
            for k in range(2 * m * m):
                used += s[k] != 0
        correlated[lane] = 1.0 if used else 0.0


@routine
def read_noise(job: Any, noise: Noise, which: Grid, scalar: Any) -> Lanes:
    """Fill `noise`. Returns σ², or NaN for what is no variance or covariance."""
    m, weights, lower, buffer = job.m, noise.weights, noise.lower, noise.buffer
    weights[even(m) - 1] = 1
    if not job.has_covariance:
        gather(buffer, job.noise, which, 1, 0, 1)
        noise.correlated[0] = 0
        for k in range(m):
            weights[k] = 1
        return where(real(buffer[0]) >= 0, real(buffer[0]), math.nan)

    _read_diagonals(job, noise, which, scalar)
    total = zero(weights[0])
    for k in range(m):
        total += where(abs(imag(buffer[k])) <= 1e-3 * real(buffer[k]), real(buffer[k]), math.nan)
    variance = total / m
    inverse = 1 / where(variance > 0, variance, 1)
    for k in range(m):
        relative = where(variance > 0, real(buffer[k]) * inverse, 1)
        weights[k] = 1 / sqrt(maximum(relative, 100 * job.epsilon))
    correlated = noise.correlated[0] > 0
    if not anywhere(correlated):
        return variance

    loaded, hermitian = where(correlated, 1 + 4 * job.epsilon * math.sqrt(m), 1), variance >= 0
    for i in range(m):
        gather(buffer, job.noise, which, 2 * m * m, 2 * m * i, 2 * m)
        for j in range(i):  # lower[i, j] holds the entry across the diagonal until now
            entry = buffer[j] * inverse
            hermitian &= abs2(entry - conj(lower[i, j])) < 1e-6
            lower[i, j] = entry * (weights[i] * weights[j])
        lower[i, i] = loaded
        for j in range(i + 1, m):
            lower[j, i] = buffer[j] * inverse
    if m % 2:
        for j in range(m):
            lower[m, j] = 0
        lower[m, m] = 1
    definite = cholesky(lower, noise.pivots, even(m))
    return where(~correlated | (hermitian & definite), variance, math.nan)


@routine
def read_rows(job: Any, noise: Noise, channel: Channel, which: Grid) -> None:
    n, m, rows = job.n, job.m, channel.rows
    step = max(_CHUNK // n, 1)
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
    channel.scale[0], channel.noise[0] = scale, where(valid, variance * inverse, 1)
    return valid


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
    for k in range(m):
        if centred:
            received[k] -= channel.expected[k]
        energy += abs2(received[k])
    times_conj(channel.matched, channel.rows, received, even(job.n), even(m))
    for i in range(even(job.n)):
        channel.matched[i] = where(is_finite(energy * inverse), channel.matched[i] * inverse, 0)
    channel.energy[0] = energy * inverse


@routine
def residual_energy(
    channel: Channel, gram: Grid, x: Grid, gradient: Grid, row: Grid, size: int
) -> Lanes:
    """‖y − Hx‖², and Hᴴ(y − Hx) in `gradient`. All four grids are complex, or all in real form."""
    matched, energy = grid_at(address_of(channel.matched, 0), 0, gram[0]), channel.energy[0]
    for i in range(size):
        row[i] = conj(x[i])
    times_conj(gradient, gram, row, size, size)
    for i in range(size):
        gradient[i] = matched[i] - gradient[i]
        energy -= real(row[i] * (matched[i] + gradient[i]))
    return energy
