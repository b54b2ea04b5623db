"""Euler's method or RK4 on the flow's modes, as in `solvers.flow_stepped`."""

import math
from typing import Any

from .. import flow, modes, schedule
from ..channel import Channel
from ..job import REFUSED, fields
from ..lanes import (
    Lanes,
    abs2,
    anywhere,
    ceil,
    filled,
    maximum,
    routine,
    where,
    zero,
)
from ..linear import Scalars, Work
from ..memory import Arena, Grid
from ..modes import Modes
from ..output import status_of
from ..schedule import Decay

# With a `step_size`, or if the flow settles, `steps` is their number or limit, and the last one is
# `last_share` of the others. Else there are between `least_steps` and `steps` for each channel.
# `stable` and `settling` are products of step and eigenvalue.
SETTINGS = (
    flow.SETTINGS
    | schedule.SETTINGS
    | fields(integers="rk4 steps least_steps", reals="step_size last_share stable settling")
)


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Modes, Decay]:
    return modes.reserve(job, arena, one), schedule.reserve(settings, arena, one)


@routine
def _step(job: Any, rk4: int, own: Modes, eta: Lanes, h: Lanes, early: Lanes, late: Lanes) -> None:
    """`early` and `late` are what the schedule leaves of a state in each half of the step."""
    values, state = own.spectrum.values, own.state
    if not rk4:
        for k in range(job.n):
            x = state[k]
            state[k] = (early * late) * (x + h * (1 - (values[k] + eta) * x))
        return
    half, third, sixth = h * 0.5, h * (1 / 3), h * (1 / 6)
    for k in range(job.n):
        x, rate = state[k], values[k] + eta
        k1 = 1 - rate * x
        k2 = 1 - (rate * early) * (x + half * k1)
        k3 = 1 - rate * (early * x + half * k2)
        k4 = 1 - (rate * late) * (early * x + h * k3)
        state[k] = late * (early * (x + sixth * k1) + third * (k2 + k3)) + sixth * k4


@routine
def _unsolved(job: Any, wanted: Grid, own: Modes, scalars: Scalars, h: Lanes) -> Lanes:
    """A residual counts as none if a step would round it to nothing."""
    rounding, unsolved = abs2(2 * job.epsilon / (h + 1e-18)), zero(h) > 1
    for k in range(job.n):
        x = own.state[k]
        own.spare[k] = abs2(1 - (own.spectrum.values[k] + scalars.eta) * x) - rounding * x * x
    for j in range(job.n):
        residual = modes.diagonal_entry(job, own.spectrum.vectors, own.spare, j)
        unsolved |= residual * wanted[j] > scalars.threshold
        if not anywhere(~unsolved):
            break
    return unsolved


@routine
def find_filter(
    job: Any, settings: Any, state: Any, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    (own, decay), scale, eta = state, channel.scale[0], scalars.eta
    modes.decompose_gram(job, channel, work, own, settings.definite)
    values = own.spectrum.values

    # The step is span/divisor. `schedule` needs the two apart, for their digits.
    centre, _, radius = modes.moments_and_radius(job, values)
    fastest, steps = (centre + radius + eta + job.negligible) * scale, filled(eta, settings.steps)
    if settings.step_size:
        span, divisor = settings.step_size, filled(eta, 1)
        largest = (modes.extremes(job, values)[1] + eta) * scale
        refused = largest * span > settings.stable * (1 + 8 * job.epsilon)
    elif settings.settles:
        span, divisor, refused = settings.settling, fastest, steps < 0
    else:
        span, divisor = settings.t, maximum(ceil(fastest * settings.t), settings.least_steps)
        steps, refused = divisor, ~(divisor <= settings.steps)
        if not settings.t:
            steps = zero(eta)
    h = scale * span / divisor

    for k in range(job.n):
        own.state[k] = scale * settings.from_matched_filter
    running, taken, early, late = ~refused, zero(eta), filled(eta, 1), filled(eta, 1)
    for k in range(settings.steps + 1):
        if settings.settles:
            running &= _unsolved(job, work.wanted, own, scalars, h)
        moving = running & (taken < steps)
        if not anywhere(moving):
            break
        if settings.knots:
            row = 2 * (k % schedule.STEPS)
            if row == 0:
                schedule.fill_factors(settings, decay, span, where(moving, divisor, math.nan), k)
            early = where(moving, decay.factors[row], 1)
            late = where(moving, decay.factors[row + 1], 1)
        share = settings.last_share if k == settings.steps - 1 else 1.0
        _step(job, settings.rk4, own, eta, where(moving, h * share, 0), early, late)
        taken += where(moving, 1, 0)

    modes.function_of(job, work.filter, work.spare, own.spectrum.vectors, own.state)
    converged = ~running
    if not settings.settles:
        for k in range(job.n):
            own.residual[k] = 1 - (values[k] + eta) * own.state[k]
        converged = modes.solved(job, work, own, scalars.threshold, work.weights)
    return taken, where(refused, REFUSED, status_of(converged))
