"""OAMP and expectation propagation, as in `solvers.messages`, `solvers.oamp` and `solvers.ep`.

Both take every linear step by Cholesky's method: OAMP on the complex Gram matrix, and EP on its
real form. A complex row lies in memory like a real one of twice the length, so the rest is shared.
"""

import math
from typing import Any, NamedTuple

from .._numerics import (
    EP_DAMPING,
    EP_FADE,
    EP_LEAST_VARIANCE,
    LEAST_NOISE_SHARE,
    MAX_DIVERGENCE,
    OAMP_DAMPING,
    OAMP_REACH,
)
from . import mixture
from .algebra import apply, invert, substitute
from .channel import Channel, even
from .lanes import (
    Lanes,
    abs2,
    add_product,
    anywhere,
    conj,
    filled,
    imag,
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
from .output import Output
from .prior import Prior, level_count, moments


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
    moved: Grid
    first: Belief
    mixed: Belief
    last: Belief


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
def copy_gram(job: Any, channel: Channel, step: Step) -> None:
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            step.gram[i, j] = channel.gram[i, j]


@routine
def copy_real_gram(job: Any, channel: Channel, step: Step) -> None:
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            entry = channel.gram[i, j]
            step.gram[2 * i, 2 * j] = step.gram[2 * i + 1, 2 * j + 1] = real(entry)
            step.gram[2 * i, 2 * j + 1], step.gram[2 * i + 1, 2 * j] = -imag(entry), imag(entry)


@routine
def _misfit(job: Any, channel: Channel, step: Step, site_mean: Grid, energy: Lanes) -> Lanes:
    """‖y − Hμ‖², and Hᴴ(y − Hμ) in `gradient`."""
    size, like = step.split * even(job.n), step.gram[0]
    mean = grid_at(address_of(site_mean, 0), 0, like)
    matched = grid_at(address_of(channel.matched, 0), 0, like)
    for i in range(size):
        step.rows[i] = conj(mean[i])
    apply(step.gradient, step.gram, step.rows, size, size)
    for i in range(size):
        step.gradient[i] = matched[i] - step.gradient[i]
        energy -= real(conj(mean[i]) * (matched[i] + step.gradient[i]))
    return energy


@routine
def _linear(
    job: Any, step: Step, state: Messages, noise: Lanes, added: Lanes, misfit: Lanes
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
    apply(step.gradient, step.root, step.rows, size, size)

    mean = grid_at(address_of(state.site_mean, 0), 0, step.gram[0])
    r, volume = grid_at(address_of(state.last.r, 0), 0, step.gram[0]), zero(noise)
    for i in range(size):
        misfit, volume = misfit - abs2(step.rows[i]), volume + log(step.pivots[i])
        error, total, leak = noise * real(step.inverse[i, i]), zero(step.gram[0]), zero(noise)
        for j in range(size):
            total = add_product(total, step.inverse[i, j] * deviation[j], step.gram[i, j])
        gain = where(error < 0.5, 1 - error, real(total) * deviation[i])
        gain = maximum(gain, real(step.gram[i, i]) * abs2(deviation[i]) * least + job.negligible)
        boost = deviation[i] / gain
        r[i], kept = mean[i] + step.gradient[i] * boost, error
        if anywhere(added > 0):
            for j in range(size):
                if j != i:
                    leak += abs2(step.inverse[i, j])
            lowered = error - added * (real(step.inverse[i, i]) - noise * leak / gain)
            kept = where(added > 0, maximum(lowered, LEAST_NOISE_SHARE * error), error)
        for d in range(parts * i, parts * (i + 1)):
            state.last.deviation[d] = deviation[i] * kept * boost
    return where(definite, parts * volume - misfit / noise, math.nan)


@routine
def _denoise(job: Any, channel: Channel, prior: Prior, state: Messages) -> Lanes:
    """Complete the last belief. Returns what the constellation adds to the evidence."""
    last, levels, evidence = state.last, grid_at(job.levels, 0, 0.0), zero(state.moved[0])
    for d in range(2 * job.n):
        heard, count = channel.power[d // 2] > job.negligible, level_count(job, d)
        r = where(heard, last.r[d], 0)
        tau = minimum(maximum(last.deviation[d], job.epsilon**2), 1 / job.negligible)
        tau = where(heard, tau, 1 / job.negligible)
        precision = -1 / tau
        for k in range(count):
            last.logits[d, k] = abs2(r - (levels[k] if count > 1 else 0.0)) * precision
            prior.weights[k] = last.logits[d, k] + prior.logits[d, k]
        mean, state.variance[d], total = moments(job, prior.weights, count)
        for k in range(count):
            last.logits[d, k] -= total
        inverse = 1 / (tau + state.site_variance[d])
        site = 0.5 * log(tau * inverse) - abs2(r - state.site_mean[d]) * inverse
        evidence += where(heard, total - site, 0)
        state.moved[d] = mean - last.mean[d]
        last.r[d], last.deviation[d], last.mean[d] = r, sqrt(tau), mean
    return evidence


@routine
def _power(job: Any, channel: Channel, d: int) -> Lanes:
    return where(channel.power[d // 2] > job.negligible, channel.power[d // 2], 1)


@routine
def _update_ep(job: Any, channel: Channel, state: Messages, widest: Lanes) -> None:
    for d in range(2 * job.n):
        posterior = 1 / maximum(state.variance[d], EP_LEAST_VARIANCE)
        cavity = 1 / abs2(state.last.deviation[d])
        growth = (posterior - cavity) * state.site_variance[d]
        share = EP_DAMPING[0] + EP_DAMPING[1] / maximum(growth, 1)
        share = share * minimum(maximum(growth * (1 / EP_FADE), 0), 1)
        kept = (1 - share) / state.site_variance[d]
        variance = 1 / (kept + share * (posterior - cavity))
        pull = state.last.mean[d] * posterior - state.last.r[d] * cavity
        state.site_mean[d] = (kept * state.site_mean[d] + share * pull) * variance
        state.site_variance[d] = minimum(variance, widest / _power(job, channel, d))


@routine
def _update_oamp(job: Any, channel: Channel, state: Messages, count: Lanes, share: float) -> Lanes:
    """Move the sites' means. Returns the root of the error variance that the denoiser predicts."""
    divergence = spread = zero(count)
    for d in range(2 * job.n):
        heard, tau = channel.power[d // 2] > job.negligible, abs2(state.last.deviation[d])
        divergence += where(heard, state.variance[d] / tau, 0)
        spread += where(heard, tau * channel.power[d // 2], 0)
    divergence = minimum(divergence / (2 * count), MAX_DIVERGENCE)
    boost, levels, reach = 1 / (1 - divergence), grid_at(job.levels, 0, 0.0), 0.0
    for k in range(job.level_count):
        reach = max(reach, OAMP_REACH * levels[k])
    for d in range(2 * job.n):
        mean = (state.last.mean[d] - divergence * state.last.r[d]) * boost
        mean = minimum(maximum(mean, -reach), reach)
        state.site_mean[d] += share * (mean - state.site_mean[d])
    return sqrt(spread / (2 * count) * divergence * boost + job.negligible)


@routine
def detect(
    job: Any,
    channel: Channel,
    prior: Prior,
    step: Step,
    state: Messages,
    out: Output,
    noise: Lanes,
    energy: Lanes,
) -> Lanes:
    """Fill `out`. Returns where the iteration has converged."""
    ep, strongest, count = step.split == 2, zero(noise), zero(noise)
    for i in range(job.n):
        strongest = maximum(strongest, channel.power[i])
        count += where(channel.power[i] > job.negligible, 1, 0)
    safe = maximum(noise, job.rounding * strongest + job.negligible)
    count, noise, added, widest = maximum(count, 1), safe, safe - noise, safe / job.rounding
    for d in range(2 * even(job.n)):
        variance = prior.variance[d] if ep else (prior.variance[d] + prior.variance[d ^ 1]) * 0.5
        state.site_mean[d] = state.last.mean[d] = prior.mean[d]
        state.site_variance[d] = minimum(variance, widest / _power(job, channel, d))

    total = memory = filled(noise, 0)
    for k in range(job.max_iter):
        misfit = _misfit(job, channel, step, state.site_mean, energy)
        if k > 0 and not ep:
            v = maximum((misfit - job.m * noise) / count, abs2(memory))
            v = minimum(maximum(v, job.epsilon * noise), widest)
            for d in range(2 * job.n):
                state.site_variance[d] = v / _power(job, channel, d)
        evidence = _linear(job, step, state, noise, added, misfit)
        evidence += _denoise(job, channel, prior, state)
        total = mixture.add(job, state.first, state.mixed, state.last, k, total, evidence)
        if ep:
            _update_ep(job, channel, state, widest)
        else:
            share = OAMP_DAMPING if k > 0 else 1.0
            memory += share * (_update_oamp(job, channel, state, count, share) - memory)
    return mixture.answer(job, channel, state.first, state.mixed, state.last, state.moved, out, ep)
