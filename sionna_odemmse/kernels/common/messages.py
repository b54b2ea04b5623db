"""The iteration that OAMP and expectation propagation share, as in `solvers.messages`.

Both take every linear step by Cholesky's method: OAMP on the complex Gram matrix, and EP on its
real form. A complex row lies in memory like a real one of twice the length, so the rest is shared.
"""

import math
from typing import Any, NamedTuple

from ..algebra.dense import even, invert, substitute, times_conj
from ..job import fields
from ..simd.lanes import (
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
from ..simd.memory import Arena, Grid, address_of, grid_at, take
from ..stages.channel import Channel, cancels, misfit, residual_energy
from ..stages.noise import plausible_noise
from ..stages.prior import Prior, level_count, levels_of, moments
from . import mixture
from .mixture import Belief

SETTINGS = mixture.SETTINGS | fields(integers="steps", reals="least_noise_share")


class Step(NamedTuple):
    """The linear step's matrices, real or complex, with `size` rows each."""

    size: int
    parts: int  # the real dimensions in an entry: 1 in real form, and 2 in complex form
    gram: Grid
    lower: Grid
    root: Grid
    inverse: Grid
    scratch_rows: Grid
    gradient: Grid
    pivots: Grid
    deviation: Grid


class Messages(NamedTuple):
    """The state of message passing: the linear step, and each real dimension's site and beliefs."""

    step: Step
    residual: Grid  # one entry: ‖y − Hμ‖² for the sites' mean μ
    site_mean: Grid
    site_variance: Grid
    variance: Grid  # of the posterior
    change: Grid  # of the posterior mean, in the last iteration
    first: Belief
    mixed: Belief
    last: Belief


class Noise(NamedTuple):
    """The noise variance σ² of each vector, before and after its residuals."""

    safe: Lanes  # the stated one, raised so that rounding cannot make the linear step singular
    used: Lanes  # raised further, as far as the residuals have refuted it


@routine
def reserve(job: Any, arena: Arena, like: Lanes, parts: int) -> Messages:
    """Take the memory for a linear step with entries `like` this, of `parts` reals each."""
    size, dimensions, one = 2 * even(job.n) // parts, 2 * even(job.n), real(like)
    step = Step(
        size=size,
        parts=parts,
        gram=take(arena, size, size, like),
        lower=take(arena, size, size, like),
        root=take(arena, size, size, like),
        inverse=take(arena, size, size, like),
        scratch_rows=take(arena, 2, size, like),
        gradient=take(arena, 1, size, like),
        pivots=take(arena, 1, size, one),
        deviation=take(arena, 1, size, one),
    )
    return Messages(
        step=step,
        residual=take(arena, 1, 1, one),
        site_mean=take(arena, 1, dimensions, one),
        site_variance=take(arena, 1, dimensions, one),
        variance=take(arena, 1, dimensions, one),
        change=take(arena, 1, dimensions, one),
        first=mixture.reserve(job, arena, one),
        mixed=mixture.reserve(job, arena, one),
        last=mixture.reserve(job, arena, one),
    )


@routine
def _solve(job: Any, state: Messages, noise: Lanes) -> Lanes:
    """Invert the scaled matrix, and turn `gradient` into the scaled change of the mean.

    Returns where the matrix is definite. `scratch_rows` keeps the forward substitution's result.
    """
    step = state.step
    size, parts, deviation, half = step.size, step.parts, step.deviation, step.scratch_rows
    for i in range(size):
        deviation[i] = sqrt(state.site_variance[parts * i])
        for j in range(i + 1):
            step.lower[i, j] = step.gram[i, j] * (deviation[i] * deviation[j])
        step.lower[i, i] += noise
        half[0, i], half[1, i] = conj(step.gradient[i]) * deviation[i], 0
    definite = invert(step.inverse, step.lower, step.root, step.pivots, size)
    substitute(half, 0, step.lower, step.pivots, 0, size)
    times_conj(step.gradient, step.root, half, size, size)
    return definite


@routine
def _cavity(job: Any, settings: Any, state: Messages, noise: Lanes, added: Lanes) -> Lanes:
    """Fill r, and τ² in place of the deviation, of the last belief. Returns the sum of the gains.

    `variance` is left holding τ² before the `added` noise was taken out.
    """
    step, trace, gains = state.step, noise, zero(noise)
    size, parts, deviation = step.size, step.parts, step.deviation
    for i in range(size):
        trace += real(step.gram[i, i]) * state.site_variance[parts * i]
    least, mean = 0.5 / trace, grid_at(address_of(state.site_mean, 0), 0, step.gram[0])
    r = grid_at(address_of(state.last.r, 0), 0, step.gram[0])
    for i in range(size):
        error, total, leak = noise * real(step.inverse[i, i]), zero(step.gram[0]), zero(noise)
        for j in range(size):
            total = add_times_conj(total, step.inverse[i, j] * deviation[j], step.gram[i, j])
        gain = where(error < 0.5, 1 - error, real(total) * deviation[i])
        gain = maximum(gain, real(step.gram[i, i]) * abs2(deviation[i]) * least + job.negligible)
        boost, gains = deviation[i] / gain, gains + gain
        r[i], kept = mean[i] + step.gradient[i] * boost, error
        if anywhere(added > 0):
            for j in range(size):
                if j != i:
                    leak += abs2(step.inverse[i, j])
            lowered = error - added * (real(step.inverse[i, i]) - noise * leak / gain)
            kept = where(added > 0, maximum(lowered, settings.least_noise_share * error), error)
        for d in range(parts * i, parts * (i + 1)):
            state.last.deviation[d] = deviation[i] * kept * boost
            state.variance[d] = deviation[i] * error * boost
    return gains * (parts / 2)


@routine
def _weigh(
    job: Any, channel: Channel, state: Messages, noise: Noise, gains: Lanes
) -> tuple[Lanes, Lanes]:
    """The σ² that the step's residual bears out, and the sites' evidence."""
    step, used, residual = state.step, noise.used, state.residual[0]
    half, entries = step.scratch_rows, 2 * job.n // step.parts  # without the padding
    moved = volume = zero(used)
    for i in range(entries):
        residual, moved = residual - abs2(half[i]), moved + abs2(step.gradient[i])
        volume += log(step.pivots[i])
    residual -= used * moved
    if anywhere(cancels(job, channel)):
        mean, fitted = grid_at(address_of(state.site_mean, 0), 0, step.gram[0]), step.scratch_rows
        for i in range(entries):
            fitted[i] = mean[i] + step.gradient[i] * step.deviation[i]
        residual = where(cancels(job, channel), misfit(job, channel, fitted), residual)
    found = maximum(used, plausible_noise(noise.safe, residual, job.m - gains))
    evidence = step.parts * volume - residual / found - moved
    if anywhere(found > noise.safe):
        evidence -= (job.m - job.n) * log(used / noise.safe) + (job.m - gains) * log(found / used)
    return found, evidence


@routine
def _denoise(job: Any, channel: Channel, prior: Prior, state: Messages) -> Lanes:
    """Complete the last belief. Returns what the constellation adds to the evidence."""
    last, evidence = state.last, zero(state.change[0])
    for d in range(2 * job.n):
        active, count = channel.power[d // 2] > job.negligible, level_count(job, d)
        r = where(active, last.r[d], 0)
        tau = minimum(maximum(last.deviation[d], job.epsilon**2), 1 / job.negligible)
        tau = where(active, tau, 1 / job.negligible)
        precision, levels = -1 / tau, levels_of(job, d // 2)
        for k in range(count):
            last.logits[d, k] = abs2(r - (levels[k] if count > 1 else 0.0)) * precision
            prior.scratch[k] = last.logits[d, k] + prior.logits[d, k]
        mean, state.variance[d], total = moments(job, prior.scratch, d)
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
    """The power of the stream of the real dimension d, or 1 if it is silent."""
    return where(channel.power[d // 2] > job.negligible, channel.power[d // 2], 1)


@routine
def limit_site(job: Any, channel: Channel, d: int, variance: Lanes, noise: Lanes) -> Lanes:
    """A site's variance, kept where rounding cannot make the linear step singular."""
    return minimum(variance, maximum(noise / (job.rounding * site_power(job, channel, d)), 1))


@routine
def begin(job: Any, channel: Channel, prior: Prior, state: Messages, circular: bool) -> Noise:
    """Make the prior the first sites, and return the first σ².

    `circular` sites have the same variance on both axes.
    """
    safe = maximum(channel.noise[0], job.rounding * channel.reference[0] + job.negligible)
    for d in range(2 * even(job.n)):
        variance = (prior.variance[d] + prior.variance[d ^ int(circular)]) * 0.5
        state.site_mean[d] = state.last.mean[d] = prior.mean[d]
        state.site_variance[d] = limit_site(job, channel, d, variance, safe)
    return Noise(safe=safe, used=safe)


@routine
def find_residual(job: Any, channel: Channel, state: Messages) -> None:
    """Fill `residual` and the step's `gradient` for the sites' mean, as `iterate` needs them."""
    step, gram = state.step, state.step.gram
    mean = grid_at(address_of(state.site_mean, 0), 0, gram[0])
    state.residual[0] = residual_energy(
        job, channel, gram, mean, step.gradient, step.scratch_rows, step.size
    )


@routine
def iterate(
    job: Any, settings: Any, channel: Channel, prior: Prior, state: Messages, noise: Noise
) -> tuple[Noise, Lanes]:
    """Fill the last belief by a linear step and the denoiser. Returns σ² and the evidence."""
    definite = _solve(job, state, noise.used)
    gains = _cavity(job, settings, state, noise.used, noise.safe - channel.noise[0])
    found, evidence = _weigh(job, channel, state, noise, gains)
    if anywhere(found > noise.used):
        for d in range(2 * job.n):
            state.last.deviation[d] += state.variance[d] * (found / noise.used - 1)
    evidence += _denoise(job, channel, prior, state)
    return Noise(safe=noise.safe, used=found), where(definite, evidence, math.nan)
