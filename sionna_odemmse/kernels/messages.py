"""What OAMP and expectation propagation share, as in `solvers.messages`.

Both take every linear step by Cholesky's method: OAMP on the complex Gram matrix, and EP on its
real form. A complex row lies in memory like a real one of twice the length, so the rest is shared.
"""

import math
from typing import Any, NamedTuple

from . import mixture
from .algebra import invert, substitute, times_conj
from .channel import Channel, even, residual_energy
from .job import fields
from .lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    conj,
    log,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from .memory import Arena, Grid, address_of, grid_at, take
from .mixture import Belief
from .prior import Prior, level_count, moments

SETTINGS = mixture.SETTINGS | fields(integers="steps", reals="least_noise_share")


class Step(NamedTuple):
    """The linear step's matrices, real or complex, with `split` entries for each stream."""

    split: int
    gram: Grid
    lower: Grid
    root: Grid
    inverse: Grid
    rows: Grid
    gradient: Grid
    pivots: Grid
    deviation: Grid


class Messages(NamedTuple):
    """For each real dimension."""

    site_mean: Grid
    site_variance: Grid
    variance: Grid  # of the posterior
    change: Grid  # of the posterior mean, in the last iteration
    first: Belief
    mixed: Belief
    last: Belief


class Noise(NamedTuple):
    """One number for each channel."""

    safe: Lanes  # σ², raised so that rounding cannot make the linear step singular
    added: Lanes  # by that
    widest: Lanes  # the largest product of a site's variance and its stream's power
    streams: Lanes  # that are active


@routine
def reserve(job: Any, arena: Arena, like: Lanes, split: int) -> tuple[Step, Messages]:
    size, dimensions, one = split * even(job.n), 2 * even(job.n), real(like)
    step = Step(
        split,
        take(arena, size, size, like),
        take(arena, size, size, like),
        take(arena, size, size, like),
        take(arena, size, size, like),
        take(arena, 2, size, like),
        take(arena, 1, size, like),
        take(arena, 1, size, one),
        take(arena, 1, size, one),
    )
    return step, Messages(
        take(arena, 1, dimensions, one),
        take(arena, 1, dimensions, one),
        take(arena, 1, dimensions, one),
        take(arena, 1, dimensions, one),
        mixture.reserve(job, arena, one),
        mixture.reserve(job, arena, one),
        mixture.reserve(job, arena, one),
    )


@routine
def _linear(
    job: Any,
    settings: Any,
    step: Step,
    state: Messages,
    noise: Lanes,
    added: Lanes,
    residual: Lanes,
) -> Lanes:
    """Fill r, and τ² in place of the deviation, of the last belief. Returns the sites' evidence."""
    size, parts, deviation = step.split * even(job.n), 3 - step.split, step.deviation
    trace = noise
    for i in range(size):
        deviation[i] = sqrt(state.site_variance[parts * i])
        trace += real(step.gram[i, i]) * state.site_variance[parts * i]
        for j in range(i + 1):
            step.lower[i, j] = step.gram[i, j] * (deviation[i] * deviation[j])
        step.lower[i, i] += noise
        step.rows[0, i], step.rows[1, i] = conj(step.gradient[i]) * deviation[i], 0
    least = 0.5 / trace
    definite = invert(step.inverse, step.lower, step.root, step.pivots, size)
    substitute(step.rows, 0, step.lower, step.pivots, 0, size)
    times_conj(step.gradient, step.root, step.rows, size, size)

    mean = grid_at(address_of(state.site_mean, 0), 0, step.gram[0])
    r, volume = grid_at(address_of(state.last.r, 0), 0, step.gram[0]), zero(noise)
    for i in range(size):
        residual, volume = residual - abs2(step.rows[i]), volume + log(step.pivots[i])
        error, total, leak = noise * real(step.inverse[i, i]), zero(step.gram[0]), zero(noise)
        for j in range(size):
            total = add_times_conj(total, step.inverse[i, j] * deviation[j], step.gram[i, j])
        gain = where(error < 0.5, 1 - error, real(total) * deviation[i])
        gain = maximum(gain, real(step.gram[i, i]) * abs2(deviation[i]) * least + job.negligible)
        boost = deviation[i] / gain
        r[i], kept = mean[i] + step.gradient[i] * boost, error
        if anywhere(added > 0):
            for j in range(size):
                if j != i:
                    leak += abs2(step.inverse[i, j])
            lowered = error - added * (real(step.inverse[i, i]) - noise * leak / gain)
            kept = where(added > 0, maximum(lowered, settings.least_noise_share * error), error)
        for d in range(parts * i, parts * (i + 1)):
            state.last.deviation[d] = deviation[i] * kept * boost
    return where(definite, parts * volume - residual / noise, math.nan)


@routine
def _denoise(job: Any, channel: Channel, prior: Prior, state: Messages) -> Lanes:
    """Complete the last belief. Returns what the constellation adds to the evidence."""
    last, levels, evidence = state.last, grid_at(job.levels, 0, 0.0), zero(state.change[0])
    for d in range(2 * job.n):
        active, count = channel.power[d // 2] > job.negligible, level_count(job, d)
        r = where(active, last.r[d], 0)
        tau = minimum(maximum(last.deviation[d], job.epsilon**2), 1 / job.negligible)
        tau = where(active, tau, 1 / job.negligible)
        precision = -1 / tau
        for k in range(count):
            last.logits[d, k] = abs2(r - (levels[k] if count > 1 else 0.0)) * precision
            prior.weights[k] = last.logits[d, k] + prior.logits[d, k]
        mean, state.variance[d], total = moments(job, prior.weights, count)
        for k in range(count):
            last.logits[d, k] -= total
        inverse = 1 / (tau + state.site_variance[d])
        site = 0.5 * log(tau * inverse) - abs2(r - state.site_mean[d]) * inverse
        evidence += where(active, total - site, 0)
        state.change[d] = mean - last.mean[d]
        last.r[d], last.deviation[d], last.mean[d] = r, sqrt(tau), mean
    return evidence


@routine
def site_power(job: Any, channel: Channel, d: int) -> Lanes:
    return where(channel.power[d // 2] > job.negligible, channel.power[d // 2], 1)


@routine
def begin(job: Any, channel: Channel, prior: Prior, state: Messages, circular: bool) -> Noise:
    """The first sites are the prior. `circular` ones have the same variance on both axes."""
    noise = channel.noise[0]
    strongest = count = zero(noise)
    for i in range(job.n):
        strongest = maximum(strongest, channel.power[i])
        count += where(channel.power[i] > job.negligible, 1, 0)
    safe = maximum(noise, job.rounding * strongest + job.negligible)
    widest = safe / job.rounding
    for d in range(2 * even(job.n)):
        variance = (prior.variance[d] + prior.variance[d ^ int(circular)]) * 0.5
        state.site_mean[d] = state.last.mean[d] = prior.mean[d]
        state.site_variance[d] = minimum(variance, widest / site_power(job, channel, d))
    return Noise(safe, safe - noise, widest, maximum(count, 1))


@routine
def sites_residual(job: Any, channel: Channel, step: Step, state: Messages) -> Lanes:
    """‖y − Hμ‖² for the sites' mean μ. It leaves Hᴴ(y − Hμ) for `iterate`."""
    mean = grid_at(address_of(state.site_mean, 0), 0, step.gram[0])
    return residual_energy(
        channel, step.gram, mean, step.gradient, step.rows, step.split * even(job.n)
    )


@routine
def iterate(
    job: Any,
    settings: Any,
    channel: Channel,
    prior: Prior,
    step: Step,
    state: Messages,
    noise: Noise,
    residual: Lanes,
) -> Lanes:
    """The linear step and the denoiser, which fill the last belief. Returns its evidence."""
    evidence = _linear(job, settings, step, state, noise.safe, noise.added, residual)
    return evidence + _denoise(job, channel, prior, state)
