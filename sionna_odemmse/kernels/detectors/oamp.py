"""Orthogonal approximate message passing, as in `solvers.oamp`."""

from typing import Any

from ..algebra.dense import copy, even
from ..common import messages, mixture
from ..common.messages import Messages, site_power
from ..job import fields
from ..simd.lanes import Lanes, abs2, compose, maximum, minimum, routine, sqrt, where, zero
from ..simd.memory import Arena, grid_at
from ..stages.channel import Channel, active_streams
from ..stages.output import Output
from ..stages.prior import Prior

SETTINGS = messages.SETTINGS | fields(reals="damping max_divergence mean_limit")


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Messages:
    return messages.reserve(job, arena, compose(one, one), 2)


@routine
def prepare(
    job: Any, settings: Any, state: Messages, channel: Channel, prior: Prior, out: Output
) -> None:
    copy(state.step.gram, channel.gram, even(job.n))
    out.iterations[0] = settings.steps


@routine
def _update_sites(
    job: Any, settings: Any, channel: Channel, state: Messages, count: Lanes, share: float
) -> Lanes:
    """Move the sites' means. Returns the root of the error variance that the denoiser predicts."""
    divergence = spread = zero(count)
    for d in range(2 * job.n):
        active, tau = channel.power[d // 2] > job.negligible, abs2(state.last.deviation[d])
        divergence += where(active, state.variance[d] / tau, 0)
        spread += where(active, tau * channel.power[d // 2], 0)
    divergence = minimum(divergence / (2 * count), settings.max_divergence)
    boost, levels, limit = 1 / (1 - divergence), grid_at(job.levels, 0, 0.0), 0.0
    for k in range(job.level_count * (job.n if job.level_stride else 1)):
        limit = max(limit, settings.mean_limit * levels[k])
    for d in range(2 * job.n):
        mean = (state.last.mean[d] - divergence * state.last.r[d]) * boost
        mean = minimum(maximum(mean, -limit), limit)
        state.site_mean[d] += share * (mean - state.site_mean[d])
    return sqrt(spread / (2 * count) * divergence * boost + job.negligible)


@routine
def detect(
    job: Any, settings: Any, state: Messages, channel: Channel, prior: Prior, out: Output
) -> None:
    """Run the iterations on one vector in each lane, and fill `out`."""
    noise = messages.begin(job, channel, prior, state, True)
    total = predicted = zero(noise.safe)
    count = active_streams(job, channel)
    for k in range(settings.steps):
        messages.find_residual(job, channel, state)
        if k > 0:
            v = maximum((state.residual[0] - job.m * noise.used) / count, abs2(predicted))
            v = minimum(maximum(v, job.epsilon * noise.used), noise.used / job.rounding)
            for d in range(2 * job.n):
                state.site_variance[d] = v / site_power(job, channel, d)
        noise, evidence = messages.iterate(job, settings, channel, prior, state, noise)
        total = mixture.add(job, state, k, total, evidence)
        share = settings.damping if k > 0 else 1.0
        deviation = _update_sites(job, settings, channel, state, count, share)
        predicted += share * (deviation - predicted)
    mixture.finish(job, settings, channel, state, out)
