"""Euler's method or RK4 on the flow's modes, as in `solvers.flow_stepped`."""

from typing import Any

from ..common import modes, schedule, stepping
from ..common.linear import Scalars, Work
from ..common.modes import Modes
from ..common.schedule import Decay
from ..job import REFUSED
from ..simd.lanes import Lanes, abs2, anywhere, routine, where, zero
from ..simd.memory import Arena, Grid
from ..stages.channel import Channel
from ..stages.output import status_of

SETTINGS = stepping.SETTINGS


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Modes, Decay]:
    return modes.reserve(job, arena, one), schedule.reserve(settings, arena, one)


@routine
def _step(job: Any, rk4: int, own: Modes, eta: Lanes, h: Lanes, early: Lanes, late: Lanes) -> None:
    """Take one step of the length h on every mode."""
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
    """The lanes in which a wanted column of the filter is still above the threshold.

    A residual counts as none if a step would round it to nothing.
    """
    rounding, squares, unsolved = abs2(2 * job.epsilon / (h + 1e-18)), own.scratch, zero(h) > 1
    for k in range(job.n):
        x = own.state[k]
        squares[k] = abs2(1 - (own.spectrum.values[k] + scalars.eta) * x) - rounding * x * x
    for j in range(job.n):
        residual = modes.diagonal_entry(job, own.spectrum.vectors, squares, j)
        unsolved |= residual * wanted[j] > scalars.threshold
        if not anywhere(~unsolved):
            break
    return unsolved


_run = stepping.stepper(_step, _unsolved)


@routine
def find_filter(
    job: Any, settings: Any, state: Any, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X by stepping the flow on each mode. Returns the steps, and each lane's status."""
    (own, decay), scale, eta = state, channel.scale[0], scalars.eta
    modes.decompose_gram(job, channel, work, own, settings.definite)
    values = own.spectrum.values
    centre, _, radius = modes.moments_and_radius(job, values)
    refused = modes.extremes(job, values)[1] + eta > stepping.largest_rate(job, settings, scale)
    for k in range(job.n):
        own.state[k] = scale * settings.from_matched_filter
    taken, running, refused = _run(
        job, settings, own, decay, work, scalars, scale, centre + radius + eta, refused
    )
    modes.function_of(job, work.filter, work.scratch_1, own.spectrum.vectors, own.state)
    converged = ~running
    if not settings.settles:
        for k in range(job.n):
            own.residual[k] = 1 - (values[k] + eta) * own.state[k]
        converged = modes.solved(job, work, own, scalars.threshold, work.weights)
    return taken, where(refused, REFUSED, status_of(converged))
