"""The way back through the exact flow at the time t."""

from typing import Any

from ..common import flow, modes
from ..common.linear import Work, eta_of, no_state
from ..common.modes import Modes
from ..simd.lanes import Lanes, maximum, routine
from ..stages.channel import Channel
from .gradient import Gradient
from .linear import Found, pull_matrix, pull_response
from .modes import from_modes, times_differences, to_modes

reserve = no_state


@routine
def pull_filter(
    job: Any,
    settings: Any,
    state: tuple[Modes],
    own: int,
    channel: Channel,
    work: Work,
    up: Gradient,
    found: Found,
) -> Lanes:
    """Add to the gradient of G, by the slope of the state on each mode. Returns that of η."""
    spectrum, scale, slope = state[0].spectrum, channel.scale[0], work.scratch_reals
    t, eta = flow.scaled_time(settings.t, scale), eta_of(settings, channel)
    modes.uncertainty(job, channel, spectrum, slope)
    for k in range(job.n):
        z = (spectrum.values[k] + maximum(eta, slope[k])) * t
        slope[k] = flow.response_slope(z, settings.response, state[0].scratch) * t * (t / (1 + z))
        if settings.from_matched_filter:
            slope[k] += flow.decay_slope(job, z + settings.transient) * scale * t
    pull_response(job, work, found, up)
    to_modes(job, spectrum, work, found.a, found.filter)
    times_differences(job, found.a, spectrum.values, state[0].state, slope)
    from_modes(job, spectrum, work, found.a)
    return pull_matrix(job, work, found.a, up)
