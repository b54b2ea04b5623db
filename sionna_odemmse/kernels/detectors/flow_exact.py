"""The exact state of ODE-MMSE or tODE-MMSE at the time t, as in `solvers.flow_exact`."""

from typing import Any

from .. import flow, modes
from ..channel import Channel
from ..job import fields
from ..lanes import Lanes, routine, signed_exp, zero
from ..linear import Scalars, Work
from ..memory import Arena
from ..modes import Modes
from ..output import status_of

SETTINGS = flow.SETTINGS | fields(arrays="response")


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Modes]:
    return (modes.reserve(job, arena, one),)


@routine
def find_filter(
    job: Any, settings: Any, state: tuple[Modes], channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    own, scale = state[0], channel.scale[0]
    modes.decompose_gram(job, channel, work, own, settings.definite)
    values, t = own.spectrum.values, flow.scaled_time(settings.t, scale)
    eta = flow.safe_eta(job, channel, values, scalars.eta)
    for k in range(job.n):
        exponent = (values[k] + eta) * t
        x = t * flow.mean_response(job, exponent, settings.response, own.spare)
        if settings.from_matched_filter:
            x += scale * signed_exp(-exponent - settings.transient)
        own.state[k], own.residual[k] = x, 1 - (values[k] + scalars.eta) * x
        work.pivots[k] = 1 / (channel.power[k] + work.loading[k])
    modes.function_of(job, work.filter, work.spare, own.spectrum.vectors, own.state)
    return zero(t), status_of(modes.solved(job, work, own, scalars.threshold, work.pivots))
