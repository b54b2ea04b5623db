"""A fixed number of RKCD's steps on the eigenvalues of A, as in `solvers.rkcd`."""

from typing import Any, NamedTuple

from ...utils.numerics import MAX_GUESSED_CONDITION
from ..algebra import eigen
from ..algebra.dense import GENERAL, HERMITIAN, even, times_adjoint
from ..common import modes
from ..common.linear import Scalars, Work
from ..common.modes import Modes
from ..job import REFUSED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    anywhere,
    ceil,
    filled,
    log1p,
    maximum,
    mean_decay,
    minimum,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, entry_at
from ..stages.channel import Channel
from ..stages.output import status_of
from ..stages.precision import is_graded

# 0 means not given, for `num_stages`, `step_size` and the user's bounds `low` and `high`.
SETTINGS = fields(
    integers="steps num_stages exact_bounds from_matched_filter",
    reals="damping step_size low high",
    arrays="step_weights momentum_weights",
)


class Cycle(NamedTuple):
    """The parameters of a cycle."""

    stages: Lanes
    shift: Lanes  # ω₀ − 1
    h_omega1: Lanes


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Modes:
    return modes.reserve(job, arena, one)


@routine
def guessed_low(
    job: Any, lowest: Lanes, centre: Lanes, spread: Lanes, high: Lanes
) -> tuple[Lanes, Lanes]:
    """The guess of the least eigenvalue, and the load that it assumes."""
    load = minimum(abs2(spread / centre), min((job.n - 1) / job.m, 1.0))
    return lowest + abs2((1 - load) * centre) / high, load


@routine
def bounds(
    job: Any, settings: Any, values: Grid, work: Work, scale: Lanes, lowest: Lanes
) -> tuple[Lanes, Lanes]:
    """The lower and upper bound on the eigenvalues that RKCD works with, as in `solvers.bounds`."""
    if settings.exact_bounds:
        low, high = modes.extremes(job, values)
        return maximum(low, lowest), high
    if settings.high:
        low, high = filled(scale, 1 / job.negligible**2), zero(scale)
        for i in range(job.n):
            low = minimum(low, (settings.low / scale + work.loading[i]) * abs2(work.weights[i]))
            high = maximum(high, (settings.high / scale + work.loading[i]) * abs2(work.weights[i]))
        return low, high
    centre, spread, radius = modes.moments_and_radius(job, values)
    high = centre + radius
    low = maximum(guessed_low(job, lowest, centre, spread, high)[0], centre - radius)
    return minimum(maximum(low, high / MAX_GUESSED_CONDITION), centre), high


@routine
def cycle_for(settings: Any, low: Lanes, high: Lanes, scale: Lanes) -> Cycle:
    """The cycle for these bounds."""
    stages = maximum(ceil(sqrt(maximum(high / low - 1, 0) * settings.damping * 0.5)), 1)
    if settings.num_stages:
        stages = filled(low, settings.num_stages)
    shift = settings.damping / abs2(stages)
    if not settings.step_size:
        return Cycle(stages=stages, shift=shift, h_omega1=minimum(shift / low, (2 + shift) / high))
    step = (filled(scale, 1) if settings.precondition else scale) * settings.step_size
    sinh = sqrt(shift * (2 + shift))
    twice = 2 * stages * log1p(shift + sinh)
    fall = twice * mean_decay(twice)  # 1 − e^(−twice), which gives tanh(twice/2)
    return Cycle(stages=stages, shift=shift, h_omega1=step * sinh * (2 - fall) / (stages * fall))


@routine
def next_stage(cycle: Cycle, stage: Lanes, last_ratio: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The size and the momentum of a step, and the stage and the ratio that it leaves."""
    after_first, omega0 = minimum(stage, 1), 1 + cycle.shift
    ratio = 1 / (omega0 + after_first * (omega0 - last_ratio))
    size, momentum = (1 + after_first) * cycle.h_omega1 * ratio, after_first * ratio * last_ratio
    return size, momentum, where(stage + 1 < cycle.stages, stage + 1, 0), ratio


@routine
def weighted(settings: Any, step: int, size: Lanes, momentum: Lanes) -> tuple[Lanes, Lanes]:
    """A step's size and momentum, times any learned weights."""
    if not settings.step_weights:
        return size, momentum
    first = entry_at(settings.step_weights, step, size)
    return size * first, momentum * entry_at(settings.momentum_weights, step, size)


@routine
def _iterate(job: Any, settings: Any, own: Modes, cycle: Cycle) -> None:
    """Take RKCD's steps on every mode, from x = 0.

    The residual is then also the factor by which any other start decays.
    """
    x, r, change, values = own.state, own.residual, own.scratch, own.spectrum.values
    for k in range(job.n):
        x[k], r[k], change[k] = 0, 1, 0
    stage = ratio = zero(cycle.stages)
    for step in range(settings.steps):
        size, momentum, stage, ratio = next_stage(cycle, stage, ratio)
        size, momentum = weighted(settings, step, size, momentum)
        for k in range(job.n):
            move = change[k] = momentum * change[k] + size * r[k]
            x[k], r[k] = x[k] + move, r[k] - values[k] * move


@routine
def find_filter(
    job: Any, settings: Any, own: Modes, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X with the filter of a fixed number of steps. Returns those, and each lane's status."""
    n, scale, values, vectors = job.n, channel.scale[0], own.spectrum.values, own.spectrum.vectors
    graded = is_graded(job, channel) & (filled(scale, settings.precondition) < 1)
    eigen.decompose(job, work.a, work.scratch_1, own.spectrum, graded)
    for k in range(n):
        values[k] = maximum(values[k], scalars.lowest)
    low, high = bounds(job, settings, values, work, scale, scalars.lowest)
    cycle = cycle_for(settings, low, high, scale)
    # Only a step size or bounds that the user gave can be unstable.
    limit = 2 * (1 + cycle.shift) / cycle.h_omega1
    refused = modes.extremes(job, values)[1] > limit * (1 + 8 * job.epsilon)
    refused &= filled(limit, settings.step_size or settings.high) > 0
    _iterate(job, settings, own, cycle)

    # In the scaled variables, the start x = b is D·(W·b), with D = scale/W². The steps multiply a
    # start by the residual polynomial r(A). So X = f(A) + r(A)·D, with the residual r(A)·(I − A·D).
    converged, right = ~refused, work.scratch_1  # X is U times the adjoint of `right`
    for j in range(even(n)):
        start = scale * settings.from_matched_filter / abs2(work.weights[j])
        start, residual = start if j < n else zero(start), zero(scale)
        for k in range(n):
            right[j, k] = vectors[j, k] * (own.state[k] + own.residual[k] * start)
        if anywhere(converged):
            for k in range(n):
                residual += abs2(vectors[j, k] * (own.residual[k] * (1 - values[k] * start)))
            converged &= ~(residual * work.wanted[j] > scalars.threshold)
    general = settings.from_matched_filter and settings.precondition
    times_adjoint(work.filter, vectors, right, even(n), n, GENERAL if general else HERMITIAN)
    return filled(scale, settings.steps), where(refused, REFUSED, status_of(converged))
