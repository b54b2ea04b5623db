"""The way back through a fixed number of RKCD's steps, X = f(A) + r(A)·D.

Beside A itself, X depends on the learned weights, on the preconditioner W, and on the step h·ω₁,
which follows from the bounds on A's eigenvalues. Gradients of W and of h·ω₁ are those of their
logarithms.
"""

import math
from typing import Any, NamedTuple

from ...utils.numerics import MAX_GUESSED_CONDITION
from ..algebra.dense import clear, even
from ..common import modes
from ..common.linear import Work, lowest_of
from ..common.modes import Modes
from ..detectors import rkcd
from ..detectors.rkcd import Cycle
from ..simd.lanes import (
    Lanes,
    abs2,
    compose,
    conj,
    filled,
    maximum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from .gradient import Gradient
from .linear import Found, pull_matrix, pull_response
from .modes import from_modes, times_differences, to_modes


class Own(NamedTuple):
    start_up: Grid  # the gradient of r(A), among the modes
    state_slope: Grid  # f′(λ)
    residual_slope: Grid  # r′(λ)
    values_up: Grid  # what the bounds add to the gradient of λ
    weights_up: Grid  # of W
    tape: Grid  # [step, 4] for one mode: the size, the momentum, and what their weights multiply


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Own:
    n = even(job.n)
    return Own(
        start_up=take(arena, n, n, compose(one, one)),
        state_slope=take(arena, 1, n, one),
        residual_slope=take(arena, 1, n, one),
        values_up=take(arena, 1, n, one),
        weights_up=take(arena, 1, n, one),
        tape=take(arena, settings.weight_count // 2, 4, one),
    )


@routine
def _slopes(settings: Any, cycle: Cycle, value: Lanes, tape: Grid) -> tuple[Lanes, Lanes]:
    """The slopes f′ and r′ at one eigenvalue. With learned weights, it fills the `tape`."""
    r = filled(value, 1)
    stage = ratio = move = x_slope = r_slope = move_slope = zero(value)
    for step in range(settings.steps):
        plain_size, plain_momentum, stage, ratio = rkcd.next_stage(cycle, stage, ratio)
        size, momentum = rkcd.weighted(settings, step, plain_size, plain_momentum)
        if settings.weight_count:
            tape[step, 0], tape[step, 1] = size, momentum
            tape[step, 2], tape[step, 3] = plain_size * r, plain_momentum * move
        move, move_slope = momentum * move + size * r, momentum * move_slope + size * r_slope
        x_slope, r_slope = x_slope + move_slope, r_slope - move - value * move_slope
        r -= value * move
    return x_slope, r_slope


@routine
def _pull_weights(
    steps: int, tape: Grid, value: Lanes, x_up: Lanes, last_up: Lanes, found: Grid
) -> None:
    """Add one mode's part to the weights' gradients, from those of its state and last residual."""
    move_up, r_up = zero(value), last_up
    for step in range(steps - 1, -1, -1):
        move_up += x_up - value * r_up
        found[step] += move_up * tape[step, 2]
        found[steps + step] += move_up * tape[step, 3]
        r_up, move_up = r_up + move_up * tape[step, 0], move_up * tape[step, 1]


@routine
def _pull_loading(job: Any, work: Work, own: Own, added: Lanes, chosen: Lanes, up: Lanes) -> Lanes:
    """The way back through the least or largest (added + loading)·W², which was `chosen`.

    Returns the gradient of η. Streams that tie share the gradient.
    """
    count = eta_up = zero(up)
    for i in range(job.n):
        value = (added + work.loading[i]) * abs2(work.weights[i])
        work.scratch_reals[i] = where(abs(value - chosen) <= 2 * job.epsilon * chosen, 1, 0)
        count += work.scratch_reals[i]
    for i in range(job.n):
        share = up * work.scratch_reals[i] / maximum(count, 1)
        eta_up += share * abs2(work.weights[i])
        own.weights_up[i] += 2 * share * chosen
    return eta_up


@routine
def _pull_extreme(job: Any, values: Grid, own: Own, chosen: Lanes, up: Lanes) -> None:
    """The way back through the least or largest eigenvalue, which was `chosen`."""
    left = up
    for k in range(job.n):
        own.values_up[k] += where(values[k] == chosen, left, 0)
        left = where(values[k] == chosen, 0, left)


@routine
def _pull_estimate(
    job: Any, values: Grid, own: Own, lowest: Lanes, low: Lanes, low_up: Lanes, high_up: Lanes
) -> Lanes:
    """The way back through the estimated bounds. Returns the gradient of `lowest`."""
    n, (centre, spread, radius) = job.n, modes.moments_and_radius(job, values)
    high = centre + radius
    guess, load = rkcd.guessed_low(job, lowest, centre, spread, high)
    by_centre = low >= centre
    by_guess = ~by_centre & (guess >= maximum(centre - radius, high / MAX_GUESSED_CONDITION))
    by_radius = ~by_centre & ~by_guess & (centre - radius >= high / MAX_GUESSED_CONDITION)
    guess_up, edge_up = where(by_guess, low_up, 0), where(by_radius, low_up, 0)
    floor_up = where(by_centre | by_guess | by_radius, 0, low_up)

    root = (1 - load) * centre  # guess = lowest + root²/high
    root_up = 2 * guess_up * root / high
    top_up = high_up + floor_up / MAX_GUESSED_CONDITION - guess_up * abs2(root / high)
    load_up = where(load < abs2(spread / centre), 0, -root_up * centre)
    centre_up = where(by_centre, low_up, 0) + edge_up + top_up + root_up * (1 - load)
    centre_up -= 2 * load_up * load / centre
    radius_up, loose = top_up - edge_up, radius >= spread * math.sqrt(n - 1)
    spread_up = 2 * load_up * spread / abs2(centre) + where(loose, radius_up * math.sqrt(n - 1), 0)

    for k in range(n):  # Unless it is `loose`, the radius is the 8-norm of λ − centre.
        ratio = where(radius > 0, (values[k] - centre) / radius, 0)
        own_up = where(loose, 0, radius_up * ratio * abs2(ratio * abs2(ratio)))
        own.values_up[k] += own_up + spread_up * (values[k] - centre) / (n * spread)
        centre_up -= own_up
    for k in range(n):
        own.values_up[k] += centre_up * (1 / n)
    return guess_up


@routine
def _pull_step(
    job: Any, settings: Any, values: Grid, own: Own, work: Work, scale: Lanes, step_up: Lanes
) -> Lanes:
    """The way back from h·ω₁ through the bounds. Returns the gradient of η."""
    lowest = lowest_of(job, work)
    low, high = rkcd.bounds(job, settings, values, work, scale, lowest)
    shift = rkcd.cycle_for(settings, low, high, scale).shift
    by_low = shift / low <= (2 + shift) / high
    low_up, high_up = where(by_low, -step_up / low, 0), where(by_low, 0, -step_up / high)
    if settings.exact_bounds:
        _pull_extreme(job, values, own, high, high_up)
        _pull_extreme(job, values, own, low, where(low > lowest, low_up, 0))
        lowest_up = where(low > lowest, 0, low_up)
    elif settings.high:
        eta_up = _pull_loading(job, work, own, settings.low / scale, low, low_up)
        return eta_up + _pull_loading(job, work, own, settings.high / scale, high, high_up)
    else:
        lowest_up = _pull_estimate(job, values, own, lowest, low, low_up, high_up)
    return _pull_loading(job, work, own, zero(scale), lowest, lowest_up)


@routine
def _pull_start(job: Any, state: Modes, own: Own, work: Work, scale: Lanes, x_up: Grid) -> None:
    """The way back through r(A)·D, with D = scale/W²: fill `start_up`, and add to that of W."""
    size, decay = even(job.n), work.scratch_2
    modes.function_of(job, decay, work.scratch_1, state.spectrum.vectors, state.residual)
    clear(own.start_up, size, size)
    for j in range(job.n):
        start = scale / abs2(work.weights[j])
        for i in range(job.n):
            own.start_up[i, j] = x_up[i, j] * start
            own.weights_up[j] -= 2 * real(own.start_up[i, j] * conj(decay[i, j]))
    to_modes(job, state.spectrum, work, own.start_up, own.start_up)


@routine
def _pull_preconditioner(job: Any, own: Own, work: Work, found: Found) -> None:
    """Add to the diagonal of Ā what W = (power + loading)^(−1/2) gives, in W·X·W and in A."""
    for i in range(job.n):
        total = own.weights_up[i]
        for j in range(job.n):
            total += real(found.filter[i, j] * conj(work.filter[i, j]))
            total += real(found.filter[j, i] * conj(work.filter[j, i]))
            if j != i:
                total += 2 * real(found.a[i, j] * conj(work.a[i, j]))
        found.a[i, i] = -0.5 * total  # A's own diagonal is always 1


@routine
def pull_filter(
    job: Any,
    settings: Any,
    state: Modes,
    own: Own,
    channel: Channel,
    work: Work,
    up: Gradient,
    found: Found,
) -> Lanes:
    """Add to the gradients of G and of the learned weights. Returns that of η."""
    n, scale, values = job.n, channel.scale[0], state.spectrum.values
    low, high = rkcd.bounds(job, settings, values, work, scale, lowest_of(job, work))
    cycle = rkcd.cycle_for(settings, low, high, scale)
    clear(own.values_up, 1, n)
    clear(own.weights_up, 1, n)
    pull_response(job, work, found, up)
    to_modes(job, state.spectrum, work, found.a, found.filter)
    if settings.from_matched_filter:
        _pull_start(job, state, own, work, scale, found.filter)

    step_up = eta_up = zero(scale)
    for k in range(n):
        x_up, r_up = real(found.a[k, k]), real(own.start_up[k, k])
        own.state_slope[k], own.residual_slope[k] = _slopes(settings, cycle, values[k], own.tape)
        if settings.weights_gradient:
            _pull_weights(settings.steps, own.tape, values[k], x_up, r_up, up.weights)
        # The residual depends on λ·h·ω₁ alone, and f = (1 − r)/λ.
        step_up += (r_up * values[k] - x_up) * own.residual_slope[k]
    if not settings.step_size:
        eta_up = _pull_step(job, settings, values, own, work, scale, step_up)

    times_differences(job, found.a, values, state.state, own.state_slope)
    if settings.from_matched_filter:
        times_differences(job, own.start_up, values, state.residual, own.residual_slope)
    for i in range(n):
        found.a[i, i] += own.values_up[i]
        for j in range(n * settings.from_matched_filter):
            found.a[i, j] += own.start_up[i, j]
    from_modes(job, state.spectrum, work, found.a)
    if settings.precondition:
        _pull_preconditioner(job, own, work, found)
    return eta_up + pull_matrix(job, work, found.a, up)
