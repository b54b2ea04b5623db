"""Expectation propagation, on the real form of the Gram matrix, as in `solvers.ep`."""

from typing import Any

from ..algebra.dense import even
from ..common import messages, mixture
from ..common.messages import Messages, limit_site
from ..job import fields
from ..simd.lanes import Lanes, abs2, imag, maximum, minimum, real, routine, zero
from ..simd.memory import Arena
from ..stages.channel import Channel
from ..stages.output import Output
from ..stages.prior import Prior

SETTINGS = messages.SETTINGS | fields(
    reals="least_damping extra_damping fade least_variance least_variance_share"
)


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Messages:
    return messages.reserve(job, arena, one, 1)


@routine
def prepare(
    job: Any, settings: Any, state: Messages, channel: Channel, prior: Prior, out: Output
) -> None:
    """Fill the linear step's matrix with the real form of G."""
    gram = state.step.gram
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            entry = channel.gram[i, j]
            gram[2 * i, 2 * j] = gram[2 * i + 1, 2 * j + 1] = real(entry)
            gram[2 * i, 2 * j + 1], gram[2 * i + 1, 2 * j] = -imag(entry), imag(entry)
    out.iterations[0] = settings.steps


@routine
def _update_sites(
    job: Any, settings: Any, channel: Channel, state: Messages, noise: Lanes, widening: Lanes
) -> None:
    """Move each site towards the posterior over the cavity.

    The old sites were too narrow by the factor `widening`, by which σ² has just been raised.
    """
    for d in range(2 * job.n):
        tau, old = abs2(state.last.deviation[d]), state.site_variance[d]
        old = maximum(old, minimum(old * widening, 1))
        least = minimum(tau * settings.least_variance_share, settings.least_variance)
        posterior, cavity = 1 / maximum(state.variance[d], least), 1 / tau
        growth = (posterior - cavity) * old
        share = settings.least_damping + settings.extra_damping / maximum(growth, 1)
        share = share * minimum(maximum(growth * (1 / settings.fade), 0), 1)
        kept = (1 - share) / old
        variance = 1 / (kept + share * (posterior - cavity))
        pull = state.last.mean[d] * posterior - state.last.r[d] * cavity
        state.site_mean[d] = (kept * state.site_mean[d] + share * pull) * variance
        state.site_variance[d] = limit_site(job, channel, d, variance, noise)


@routine
def detect(
    job: Any, settings: Any, state: Messages, channel: Channel, prior: Prior, out: Output
) -> None:
    """Run the iterations on one vector in each lane, and fill `out`."""
    noise = messages.begin(job, channel, prior, state, False)
    total = zero(noise.safe)
    for k in range(settings.steps):
        messages.find_residual(job, channel, state)
        before = noise.used
        noise, evidence = messages.iterate(job, settings, channel, prior, state, noise)
        total = mixture.add(job, state, k, total, evidence)
        widening = noise.used / (before if k else noise.used)
        _update_sites(job, settings, channel, state, noise.used, widening)
    mixture.finish(job, settings, channel, state, out)
