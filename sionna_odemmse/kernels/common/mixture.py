"""The mixture of the iterations' beliefs, as in `solvers.mixture`."""

import math
from typing import Any, NamedTuple

from ..algebra.dense import even
from ..job import EQUALIZED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    compose,
    exp,
    filled,
    log,
    maximum,
    minimum,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from ..stages.output import Output, status_of
from ..stages.prior import level_count

SETTINGS = fields(
    integers="collinearity_power",
    reals="first_share last_share variance_factor variance_slope settled",
)


class Belief(NamedTuple):
    """One iteration's view of each real dimension, or a mixture of several."""

    r: Grid
    deviation: Grid
    mean: Grid
    logits: Grid


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Belief:
    size = 2 * even(job.n)
    return Belief(
        r=take(arena, 1, size, one),
        deviation=take(arena, 1, size, one),
        mean=take(arena, 1, size, one),
        logits=take(arena, size, job.level_count, one),
    )


@routine
def _log_of_sum(a: Lanes, b: Lanes) -> Lanes:
    """The logarithm of eᵃ + eᵇ."""
    return maximum(a, b) + log(1 + exp(-abs(a - b)))


@routine
def _blend(job: Any, a: Belief, b: Belief, start: int, stop: int, odds: Lanes) -> None:
    """Mix b into a, for a range of dimensions. Odds that are NaN spoil the result."""
    for_a, for_b = -_log_of_sum(odds, zero(odds)), -_log_of_sum(-odds, zero(odds))
    rest, share = exp(for_a) + 0 * odds, exp(for_b)
    for d in range(start, stop):
        a.r[d] = rest * a.r[d] + share * b.r[d]
        a.deviation[d] = rest * a.deviation[d] + share * b.deviation[d]
        a.mean[d] = rest * a.mean[d] + share * b.mean[d]
        for k in range(level_count(job, d) * (job.output != EQUALIZED)):
            a.logits[d, k] = _log_of_sum(a.logits[d, k] + for_a, b.logits[d, k] + for_b)


@routine
def add(job: Any, state: Any, k: int, total: Lanes, evidence: Lanes) -> Lanes:
    """Add iteration k's belief to the mixture in `state`, a `messages.Messages`.

    Returns the new logarithm of the summed evidence.
    """
    first, mixed, last = state.first, state.mixed, state.last
    if k > 0:
        _blend(job, mixed, last, 0, 2 * job.n, evidence - total)
        return _log_of_sum(total, evidence)
    for d in range(2 * job.n):
        first.r[d] = mixed.r[d] = last.r[d] + 0 * evidence
        first.deviation[d] = mixed.deviation[d] = last.deviation[d]
        first.mean[d] = mixed.mean[d] = last.mean[d]
        for level in range(level_count(job, d)):
            first.logits[d, level] = mixed.logits[d, level] = last.logits[d, level]
    return evidence


@routine
def finish(job: Any, settings: Any, channel: Channel, state: Any, out: Output) -> None:
    """Fill `out` from the beliefs in `state`, a `messages.Messages`."""
    first, mixed, last, change = state.first, state.mixed, state.last, state.change
    power, largest = channel.power, zero(change[0])
    if settings.last_share:
        odds = math.log(settings.last_share / (1 - settings.last_share))
        _blend(job, mixed, last, 0, 2 * job.n, filled(largest, odds))
    for i in range(job.n):
        collinearity, active = zero(largest), power[i] > job.negligible
        for j in range(job.n):
            if j != i:
                ratio = abs2(channel.gram[i, j]) / power[j]
                collinearity = maximum(collinearity, where(power[j] > job.negligible, ratio, 0))
        collinearity = where(active, minimum(collinearity / power[i], 1), 0)
        share = filled(largest, settings.first_share)
        for _ in range(settings.collinearity_power):
            share *= collinearity
        re, im = 2 * i, 2 * i + 1
        _blend(job, mixed, first, re, re + 2, log((share + job.negligible) / (1 - share)))

        along = abs2(change[re]) + abs2(mixed.mean[re] - last.mean[re])
        largest = maximum(largest, along + abs2(change[im]) + abs2(mixed.mean[im] - last.mean[im]))
        out.x_hat[i] = compose(mixed.r[re], mixed.r[im])
        factor = (settings.variance_factor + settings.variance_slope * abs2(share)) / 2
        no_eff = factor * (abs2(mixed.deviation[re]) + abs2(mixed.deviation[im]))
        out.no_eff[i] = where(active, no_eff, 1 / job.negligible)
        for d in range(re, re + job.axes):
            for k in range(job.level_count):
                out.logits[d, k] = where(active, mixed.logits[d, k], 0)
    out.status[0] = status_of(largest * (1 << job.bits) < settings.settled)
