"""The noise model, as in `core.noise`: a variance, or a covariance to whiten by."""

import math
from typing import Any, NamedTuple

from ...utils.numerics import DEVIATIONS, LEAST_FREEDOM, MASKED, MASKED_RATIO, MAX_UNIT, QUIET, SKEW
from ..algebra.dense import cholesky, even
from ..simd.lanes import (
    Lanes,
    abs2,
    anywhere,
    compose,
    conj,
    filled,
    imag,
    is_finite,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, address_of, gather, grid_at, take, width

CHUNK = 128  # complex entries of H that are turned into lanes at a time


class Noise(NamedTuple):
    """The factors that whiten the noise of a group of channels.

    They are those of S/σ² = D⁻¹·L·Lᴴ·D⁻¹, with the `weights` on the diagonal of D.
    """

    weights: Grid
    lower: Grid
    pivots: Grid
    shares: Grid  # of each antenna's variance in σ², which a masked one has not
    quiet: Grid  # 1 for each antenna that is nearly noiseless beside the others
    limits: Grid  # the further weights that `limit_quiet_antennas` finds for a channel
    correlated: Grid  # 1 in the lanes whose L is not the identity
    singular: Grid  # 1 in those whose S needed a loading
    limited: Grid  # 1 in those whose quiet antennas need limits
    buffer: Grid


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Noise:
    n, m, z = even(job.n), even(job.m), compose(one, one)
    return Noise(
        weights=take(arena, 1, m, one),
        lower=take(arena, m * job.has_covariance, m, z),
        pivots=take(arena, 1, m, one),
        shares=take(arena, 1, m, one),
        quiet=take(arena, 1, m, one),
        limits=take(arena, 1, m, one),
        correlated=take(arena, 1, 1, one),
        singular=take(arena, 1, 1, one),
        limited=take(arena, 1, 1, one),
        buffer=take(arena, 1, max(m, n, CHUNK) + SLACK, z),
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
def _weigh(job: Any, noise: Noise) -> Lanes:
    """Fill `weights`, `shares`, `quiet` and `limited` from the buffer's diagonal. Returns σ²."""
    m, diagonal, share = job.m, noise.buffer, QUIET * job.input_epsilon
    variance, least = zero(noise.weights[0]), real(diagonal[0])
    lowest, heard = filled(variance, math.inf), zero(variance)
    for k in range(m):
        own = real(diagonal[k])
        least, lowest = minimum(least, own), where(own > 0, minimum(lowest, own), lowest)
    most = maximum(MASKED_RATIO * lowest, MASKED)
    for k in range(m):
        heard += where(real(diagonal[k]) > most, 0, 1)
    for k in range(m):
        own = real(diagonal[k])
        noise.shares[k] = where(own > most, 0, 1 / heard)
        variance += where(abs(imag(diagonal[k])) <= 1e-3 * own, own * noise.shares[k], math.nan)
    uneven = (least < share * variance) & is_finite(variance)
    variance = where(uneven, minimum(variance, MAX_UNIT), variance)
    unit, count = sqrt(variance), zero(variance)
    noiseless = where(variance > 0, job.negligible**-0.5, filled(unit, 1))
    for k in range(m):
        own = real(diagonal[k])
        noise.weights[k] = where((own > 0) & (variance > 0), unit / sqrt(own), noiseless)
        noise.quiet[k] = where(own < share * variance, 1, 0)
        count += where(own > 0, noise.quiet[k], 0)
    noise.limited[0] = where(uneven & (count < min(job.n, m // 2 + 1)), 1, 0)
    return variance


@routine
def _factorise(job: Any, noise: Noise, which: Grid, variance: Lanes) -> Lanes:
    """Fill `lower`, `pivots` and `singular`. Returns where S is a covariance."""
    m, weights, lower, buffer = job.m, noise.weights, noise.lower, noise.buffer
    inverse = 1 / sqrt(where(variance > 0, variance, 1))
    hermitian = definite = variance >= 0
    for attempt in range(2):
        for i in range(m):
            gather(buffer, job.noise, which, 2 * m * m, 2 * m * i, 2 * m)
            for j in range(m):
                entry = (buffer[j] * (weights[i] * inverse)) * (weights[j] * inverse)
                if j < i:  # lower[i, j] holds the entry across the diagonal until now
                    hermitian &= abs2(entry - conj(lower[i, j])) < 1e-6
                lower[max(i, j), min(i, j)] = entry
            lower[i, i] = 1 + noise.singular[0] * job.loading
        if m % 2:
            for j in range(m):
                lower[m, j] = 0
            lower[m, m] = 1
        resolved = definite = cholesky(lower, noise.pivots, even(m))
        for i in range(m):
            resolved &= noise.pivots[i] < math.sqrt(2 / job.epsilon)
        if attempt or not anywhere(~resolved):
            break
        noise.singular[0] = where(resolved, 0, 1)
    return hermitian & definite


@routine
def read(job: Any, noise: Noise, which: Grid, scalar: Any) -> Lanes:
    """Fill `noise` from the samples `which`.

    Returns σ², or NaN for what is no variance or covariance.
    """
    noise.weights[even(job.m) - 1], noise.singular[0] = 1, 0
    if not job.has_covariance:
        gather(noise.buffer, job.noise, which, 1, 0, 1)
        for k in range(job.m):
            noise.weights[k] = 1
        return where(real(noise.buffer[0]) >= 0, real(noise.buffer[0]), math.nan)
    _read_diagonals(job, noise, which, scalar)
    variance, correlated = _weigh(job, noise), noise.correlated[0] > 0
    if not anywhere(correlated):
        return variance
    return where(~correlated | _factorise(job, noise, which, variance), variance, math.nan)


@routine
def limit_quiet_antennas(job: Any, noise: Noise, rows: Grid, variance: Lanes) -> None:
    """Lower the weight of nearly noiseless antennas in the whitened Hᴴ, and fill `limits`."""
    most = filled(variance, math.inf)
    for k in range(job.m):
        power = zero(variance)
        for i in range(job.n):
            power += abs2(rows[i, k])
        noise.limits[k], own = power, maximum(power, variance / power * variance)
        most = where((noise.quiet[k] < 1) & (power > 0), minimum(most, own), most)
    most *= 1 / (QUIET * job.input_epsilon)
    for k in range(job.m):
        excessive = (noise.limited[0] * noise.quiet[k] > 0) & (noise.limits[k] > most)
        noise.limits[k] = where(excessive, sqrt(most / noise.limits[k]), 1)
        for i in range(job.n):
            rows[i, k] *= noise.limits[k]


@routine
def plausible_noise(stated: Lanes, misfit: Lanes, freedom: Lanes) -> Lanes:
    """The noise variance to detect with: the `stated` one, unless a residual refutes it."""
    degrees = maximum(freedom, LEAST_FREEDOM)
    beyond = misfit - (degrees + SKEW) * stated  # the test without a root, for the usual case
    if not anywhere((beyond > 0) & (abs2(beyond) >= DEVIATIONS**2 * degrees * abs2(stated))):
        return stated
    bound = degrees + DEVIATIONS * sqrt(degrees) + SKEW
    least, margin = misfit / bound, bound / degrees
    rise = minimum(maximum(sqrt(least / (margin * stated)), 1), margin)
    return where(least > stated, least * rise, stated)
