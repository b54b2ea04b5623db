"""The exact state of ODE-MMSE or tODE-MMSE at the time t, as in `solvers.flow_exact`."""

from typing import Any

from ..common import flow, modes
from ..common.linear import Scalars, Work
from ..common.modes import Modes
from ..job import fields
from ..simd.lanes import Lanes, maximum, routine, signed_exp, zero
from ..simd.memory import Arena
from ..stages.channel import Channel
from ..stages.output import status_of

SETTINGS = flow.SETTINGS | fields(arrays="response")


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Modes]:
    return (modes.reserve(job, arena, one),)


@routine
def find_filter(
    job: Any, settings: Any, state: tuple[Modes], channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X with the flow's filter at the time t. Returns 0 iterations, and each lane's status."""
    own, scale, metric = state[0], channel.scale[0], work.scratch_reals
    modes.decompose_gram(job, channel, work, own, settings.definite)
    values, t = own.spectrum.values, flow.scaled_time(settings.t, scale)
    modes.uncertainty(job, channel, own.spectrum, own.state)
    for k in range(job.n):
        exponent = (values[k] + maximum(scalars.eta, own.state[k])) * t
        x = t * flow.mean_response(job, exponent, settings.response, own.scratch)
        if settings.from_matched_filter:
            x += scale * signed_exp(-exponent - settings.transient)
        own.state[k], own.residual[k] = x, 1 - (values[k] + scalars.eta) * x
        metric[k] = 1 / (channel.power[k] + work.loading[k])
    modes.function_of(job, work.filter, work.scratch_1, own.spectrum.vectors, own.state)
    return zero(t), status_of(modes.solved(job, work, own, scalars.threshold, metric))
