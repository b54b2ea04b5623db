"""Expectation propagation, on the real form of the Gram matrix, as in `solvers.ep`."""

from typing import Any

from .. import messages, mixture
from ..channel import Channel, even
from ..job import fields
from ..lanes import Lanes, abs2, imag, maximum, minimum, real, routine, zero
from ..memory import Arena
from ..messages import Messages, Step, site_power
from ..output import Output
from ..prior import Prior

SETTINGS = messages.SETTINGS | fields(reals="least_damping extra_damping fade least_variance")


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Step, Messages]:
    return messages.reserve(job, arena, one, 2)


@routine
def prepare(
    job: Any, settings: Any, own: tuple[Step, Messages], channel: Channel, prior: Prior, out: Output
) -> None:
    gram = own[0].gram
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            entry = channel.gram[i, j]
            gram[2 * i, 2 * j] = gram[2 * i + 1, 2 * j + 1] = real(entry)
            gram[2 * i, 2 * j + 1], gram[2 * i + 1, 2 * j] = -imag(entry), imag(entry)
    out.iterations[0] = settings.steps


@routine
def _update_sites(
    job: Any, settings: Any, channel: Channel, state: Messages, widest: Lanes
) -> None:
    for d in range(2 * job.n):
        posterior = 1 / maximum(state.variance[d], settings.least_variance)
        cavity = 1 / abs2(state.last.deviation[d])
        growth = (posterior - cavity) * state.site_variance[d]
        share = settings.least_damping + settings.extra_damping / maximum(growth, 1)
        share = share * minimum(maximum(growth * (1 / settings.fade), 0), 1)
        kept = (1 - share) / state.site_variance[d]
        variance = 1 / (kept + share * (posterior - cavity))
        pull = state.last.mean[d] * posterior - state.last.r[d] * cavity
        state.site_mean[d] = (kept * state.site_mean[d] + share * pull) * variance
        state.site_variance[d] = minimum(variance, widest / site_power(job, channel, d))


@routine
def detect(
    job: Any, settings: Any, own: tuple[Step, Messages], channel: Channel, prior: Prior, out: Output
) -> None:
    step, state = own
    noise = messages.begin(job, channel, prior, state, False)
    total = zero(noise.safe)
    for k in range(settings.steps):
        residual = messages.sites_residual(job, channel, step, state)
        evidence = messages.iterate(job, settings, channel, prior, step, state, noise, residual)
        total = mixture.add(job, state.first, state.mixed, state.last, k, total, evidence)
        _update_sites(job, settings, channel, state, noise.widest)
    mixture.finish(job, settings, channel, state.first, state.mixed, state.last, state.change, out)
