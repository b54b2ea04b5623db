"""A fixed number of RKCD's steps on the eigenvalues of A, as in `solvers.rkcd`."""

from typing import Any

from ...utils.numerics import MAX_GUESSED_CONDITION
from .. import eigen, modes
from ..algebra import GENERAL, HERMITIAN, times_adjoint
from ..channel import Channel, even
from ..job import REFUSED, fields
from ..lanes import (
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
from ..linear import Scalars, Work
from ..memory import Arena, Grid, grid_at, scalar_of
from ..modes import Modes
from ..output import status_of

# 0 means not given, for `num_stages`, `step_size` and the user's bounds `low` and `high`.
SETTINGS = fields(
    integers="steps num_stages exact_bounds from_matched_filter",
    reals="damping step_size low high",
    arrays="step_weights momentum_weights",
)


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Modes:
    return modes.reserve(job, arena, one)


@routine
def _bounds(
    job: Any, settings: Any, values: Grid, work: Work, scale: Lanes, lowest: Lanes
) -> tuple[Lanes, Lanes]:
    """As in `solvers.bounds`."""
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
    high, load = centre + radius, minimum(abs2(spread / centre), min((job.n - 1) / job.m, 1.0))
    low = maximum(lowest + abs2((1 - load) * centre) / high, centre - radius)
    return minimum(maximum(low, high / MAX_GUESSED_CONDITION), centre), high


@routine
def _cycle(settings: Any, low: Lanes, high: Lanes, scale: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The number of stages, ω₀, and h·ω₁."""
    stages = maximum(ceil(sqrt(maximum(high / low - 1, 0) * settings.damping * 0.5)), 1)
    if settings.num_stages:
        stages = filled(low, settings.num_stages)
    shift = settings.damping / abs2(stages)
    if not settings.step_size:
        return stages, 1 + shift, minimum(shift / low, (2 + shift) / high)
    step = (filled(scale, 1) if settings.precondition else scale) * settings.step_size
    sinh = sqrt(shift * (2 + shift))
    twice = 2 * stages * log1p(shift + sinh)
    fall = twice * mean_decay(twice)  # 1 − e^(−twice), which gives tanh(twice/2)
    return stages, 1 + shift, step * sinh * (2 - fall) / (stages * fall)


@routine
def _iterate(
    job: Any, settings: Any, own: Modes, stages: Lanes, omega0: Lanes, h_omega1: Lanes
) -> None:
    """From x = 0. The residual is then also the factor by which any other start decays."""
    x, r, change, values = own.state, own.residual, own.spare, own.spectrum.values
    step_weights = grid_at(settings.step_weights, 0, scalar_of(h_omega1))
    momentum_weights = grid_at(settings.momentum_weights, 0, scalar_of(h_omega1))
    for k in range(job.n):
        x[k], r[k], change[k] = 0, 1, 0
    stage = last_ratio = zero(h_omega1)
    for step in range(settings.steps):
        after_first = minimum(stage, 1)
        ratio = 1 / (omega0 + after_first * (omega0 - last_ratio))
        size, momentum = (1 + after_first) * h_omega1 * ratio, after_first * ratio * last_ratio
        if settings.step_weights:
            size, momentum = size * step_weights[step], momentum * momentum_weights[step]
        for k in range(job.n):
            move = change[k] = momentum * change[k] + size * r[k]
            x[k], r[k] = x[k] + move, r[k] - values[k] * move
        stage, last_ratio = where(stage + 1 < stages, stage + 1, 0), ratio


@routine
def find_filter(
    job: Any, settings: Any, own: Modes, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    n, scale, values, vectors = job.n, channel.scale[0], own.spectrum.values, own.spectrum.vectors
    eigen.decompose(job, work.a, work.spare, own.spectrum)
    for k in range(n):
        values[k] = maximum(values[k], scalars.lowest)
    low, high = _bounds(job, settings, values, work, scale, scalars.lowest)
    stages, omega0, h_omega1 = _cycle(settings, low, high, scale)
    # Only a step size or bounds that the user gave can be unstable.
    refused = modes.extremes(job, values)[1] > 2 * omega0 / h_omega1 * (1 + 8 * job.epsilon)
    refused &= filled(h_omega1, settings.step_size or settings.high) > 0
    _iterate(job, settings, own, stages, omega0, h_omega1)

    # In the scaled variables, the start x = b is D·(W·b), with D = scale/W². The steps multiply a
    # start by the residual polynomial r(A). So X = f(A) + r(A)·D, with the residual r(A)·(I − A·D).
    converged = ~refused
    for j in range(even(n)):
        start = scale * settings.from_matched_filter / abs2(work.weights[j])
        start, residual = start if j < n else zero(start), zero(scale)
        for k in range(n):
            work.spare[j, k] = vectors[j, k] * (own.state[k] + own.residual[k] * start)
        if anywhere(converged):
            for k in range(n):
                residual += abs2(vectors[j, k] * (own.residual[k] * (1 - values[k] * start)))
            converged &= ~(residual * work.wanted[j] > scalars.threshold)
    general = settings.from_matched_filter and settings.precondition
    times_adjoint(work.filter, vectors, work.spare, even(n), n, GENERAL if general else HERMITIAN)
    return filled(scale, settings.steps), where(refused, REFUSED, status_of(converged))
