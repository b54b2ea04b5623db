"""Guards against rounding, as in `core.precision`."""

from typing import Any

from ...utils.numerics import GRADED, SPOILT_NOISE, SPOILT_POWER
from ..algebra.dense import cholesky, copy, even
from ..simd.lanes import Lanes, abs2, anywhere, maximum, minimum, routine, sqrt, where
from ..simd.memory import Grid
from .channel import Channel


@routine
def _extremes(job: Any, power: Grid, deviation: Grid, centred: bool) -> tuple[Lanes, Lanes]:
    """The powers of the weakest active stream, before any centring, and of the strongest."""
    strongest = power[0]
    for i in range(1, job.n):
        strongest = maximum(strongest, power[i])
    weakest = strongest
    for i in range(job.n):
        own = power[i] / abs2(deviation[i]) if centred else power[i]
        weakest = where(power[i] > job.negligible, minimum(weakest, own), weakest)
    return weakest, strongest


@routine
def is_graded(job: Any, channel: Channel) -> Lanes:
    """The lanes whose powers lie so far apart that the strongest's rounding harms a stream."""
    weakest, strongest = _extremes(job, channel.power, channel.power, False)
    return (strongest > GRADED * weakest) & (GRADED * job.rounding * strongest > channel.noise[0])


@routine
def reference_power(job: Any, channel: Channel, eta: Lanes, lower: Grid, pivots: Grid) -> Lanes:
    """The largest power whose rounding could make G + ηI singular.

    `lower` and `pivots` are scratch.
    """
    weakest, strongest = _extremes(job, channel.power, channel.power, False)
    low, graded = maximum(weakest, job.epsilon * strongest), is_graded(job, channel)
    if not anywhere(graded):
        return strongest
    least = maximum(eta, job.rounding * low + job.negligible)
    copy(lower, channel.gram, even(job.n))
    for i in range(even(job.n)):
        error = job.rounding * channel.power[i]
        lower[i, i] += where(error > least, -2 * error, least)
    return where(graded & cholesky(lower, pivots, even(job.n)), low, strongest)


@routine
def judge(
    job: Any,
    channel: Channel,
    eta: Lanes,
    deviation: Grid,
    centred: bool,
    lower: Grid,
    pivots: Grid,
) -> tuple[Lanes, Lanes]:
    """Fill `least_eta`, and return the lanes that are delicate and those imprecise in double.

    `deviation` is the prior's, by which the channel was `centred`. The last two are scratch.
    """
    weakest, strongest = _extremes(job, channel.power, deviation, centred)
    noise, least = channel.noise[0], job.least_noise
    reach = (job.margin * job.rounding + least / SPOILT_NOISE) * strongest
    ridge = where(eta < noise, eta * eta / noise, noise)
    singular, channel.least_eta[0] = reach > ridge, 0
    if not anywhere(singular):
        return singular, singular
    wider = job.margin * reach / (noise + job.negligible)
    error = job.rounding * maximum(minimum(wider, 1 / SPOILT_POWER), job.margin)
    copy(lower, channel.gram, even(job.n))
    for i in range(even(job.n)):
        lower[i, i] += ridge + job.negligible - error * channel.power[i]
    singular &= ~cholesky(lower, pivots, even(job.n))
    channel.least_eta[0] = where(singular, minimum(sqrt(reach * noise), noise), 0)
    added = (
        job.rounding * maximum(GRADED * job.epsilon * strongest, channel.reference[0])
        + least * strongest
    )
    spoilt = (added > SPOILT_NOISE * noise) & (added > SPOILT_POWER * weakest)
    hidden = (noise > least) & ((job.rounding + least) * strongest > SPOILT_NOISE * noise)
    return singular | spoilt, spoilt | (singular & hidden)
