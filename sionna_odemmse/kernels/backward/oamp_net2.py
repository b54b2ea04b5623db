"""The way back through OAMP-Net2. It keeps each iteration's input x, and repeats the rest."""

from typing import Any, NamedTuple

from ..algebra.dense import clear, even, times_conj
from ..common.modes import function_of
from ..detectors.oamp_net2 import State, Step, denoise, linear_step
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    compose,
    conj,
    imag,
    maximum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, entry_at, take
from ..stages.channel import Channel
from ..stages.output import Output
from ..stages.prior import Prior, level_count, levels_of
from .gradient import Gradient, pull_residual

_GAMMA, _THETA, _PHI, _XI = range(4)  # the order of the weights


class Own(NamedTuple):
    x_up: Grid
    r_up: Grid
    residual_up: Grid
    row: Grid  # scratch
    values_up: Grid  # of G's eigenvalues, summed over a channel's vectors
    scratch_1: Grid  # two matrices
    scratch_2: Grid


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> Own:
    n, z = even(job.n), compose(one, one)
    return Own(
        x_up=take(arena, 1, n, z),
        r_up=take(arena, 1, n, z),
        residual_up=take(arena, 1, n, z),
        row=take(arena, 1, n, z),
        values_up=take(arena, 1, n, one),
        scratch_1=take(arena, n, n, z),
        scratch_2=take(arena, n, n, z),
    )


@routine
def _mean_and_slopes(
    job: Any, prior: Prior, dimension: int, r: Lanes, precision: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The posterior mean of one real dimension, and its derivatives by r and by the precision."""
    mean, count = denoise(job, prior, True, dimension, r, precision), level_count(job, dimension)
    if count == 1:
        return mean, mean, mean  # which is 0
    levels, total, second, third = levels_of(job, dimension // 2), zero(r), zero(r), zero(r)
    for k in range(count):  # `denoise` has left each level's weight in the scratch row
        distance = levels[k] - mean
        moment = prior.scratch[k] * abs2(distance)
        total, second, third = total + prior.scratch[k], second + moment, third + moment * distance
    return mean, 2 * precision * second / total, (2 * (r - mean) * second - third) / total


@routine
def _pull_denoiser(
    job: Any,
    settings: Any,
    state: State,
    own: Own,
    channel: Channel,
    prior: Prior,
    up: Gradient,
    k: int,
    tau: Lanes,
) -> Lanes:
    """The way back through x = φ·(mean − ξ·r): fill `r_up`, and return the gradient of τ²."""
    phi, xi = entry_at(settings.phi, k, tau), entry_at(settings.xi, k, tau)
    precision, precision_up = 1 / tau, zero(tau)
    for i in range(job.n):
        r, x_up = state.r[i], where(channel.power[i] > job.negligible, own.x_up[i], 0)
        re, re_slope, re_gain = _mean_and_slopes(job, prior, 2 * i, real(r), precision)
        im, im_slope, im_gain = _mean_and_slopes(job, prior, 2 * i + 1, imag(r), precision)
        up.weights[_PHI * settings.steps + k] += real(conj(x_up) * (compose(re, im) - r * xi))
        up.weights[_XI * settings.steps + k] -= real(conj(x_up) * r) * phi
        own.r_up[i] = compose(real(x_up) * (re_slope - xi), imag(x_up) * (im_slope - xi)) * phi
        precision_up += (real(x_up) * re_gain + imag(x_up) * im_gain) * phi
    return -precision_up * precision * precision


@routine
def _pull_filter(
    job: Any,
    state: State,
    own: Own,
    ridge: Lanes,
    gain_up: Lanes,
    power_up: Lanes,
    noise_up: Lanes,
) -> Lanes:
    """The way back through F = (G + ρI)⁻¹ and its three means. Returns the gradient of ρ.

    It turns `residual_up` from the gradient of the direction into that of the residual.
    """
    size, ridge_up, modes_up = even(job.n), zero(ridge), own.residual_up
    for i in range(size):
        own.row[i] = conj(modes_up[i])
    times_conj(modes_up, state.adjoint, own.row, size, size)
    for k in range(job.n):
        used = maximum(ridge, state.least_ridge[k])
        inverse = 1 / (state.spectrum.values[k] + used)
        passed, mode_up = state.spectrum.values[k] * inverse, modes_up[k] * inverse
        passed_up = state.shares[k] * (gain_up + 2 * passed * power_up) * inverse
        noisy_up = state.shares[k] * noise_up * inverse * inverse
        own.values_up[k] += passed_up * used * inverse + noisy_up * (1 - 2 * passed)
        falling = passed * (passed_up + 2 * noisy_up) + real(mode_up * state.scratch_row[k])
        ridge_up -= where(ridge >= state.least_ridge[k], falling, 0)
        own.row[k] = conj(mode_up)
    times_conj(own.residual_up, state.spectrum.vectors, own.row, size, size)
    return ridge_up


@routine
def _pull_linear_step(
    job: Any,
    settings: Any,
    state: State,
    own: Own,
    channel: Channel,
    up: Gradient,
    k: int,
    step: Step,
    tau_up: Lanes,
) -> None:
    """The way back from r and τ² to the iteration's input x, whose gradient it fills."""
    n, sigma2, v, x = job.n, channel.noise[0], step.variance, state.x
    gamma, theta = entry_at(settings.gamma, k, v), entry_at(settings.theta, k, v)
    inverse, along = 1 / step.gain, zero(v)
    own.residual_up[even(n) - 1] = 0
    for i in range(n):
        along += real(conj(own.r_up[i]) * state.direction[i]) * inverse
        own.x_up[i], own.residual_up[i] = own.r_up[i], own.r_up[i] * (gamma * inverse)
    up.weights[_GAMMA * settings.steps + k] += along

    # τ² = v·((1 − θ)² + θ²·excess) + θ²·σ²·amplified
    free_up = where((step.tau > job.epsilon**2) & (step.tau < 1 / job.negligible), tau_up, 0)
    excess = maximum(step.power * abs2(inverse) - 1, 0)
    amplified, squared_up = step.noise * abs2(inverse), free_up * abs2(theta)
    slope = v * (theta - 1 + theta * excess) + theta * sigma2 * amplified
    up.weights[_THETA * settings.steps + k] += 2 * free_up * slope
    power_up = where(excess > 0, squared_up * v, 0) * abs2(inverse)
    noise_up = squared_up * sigma2 * abs2(inverse)
    gain_up = -(2 * (power_up * step.power + noise_up * step.noise) + gamma * along) * inverse
    ridge_up = _pull_filter(job, state, own, sigma2 / v, gain_up, power_up, noise_up)

    # v = (‖y − Hx‖² − m·σ²)/trace
    v_up = free_up * abs2(1 - theta) + squared_up * excess - ridge_up * (sigma2 / v) / v
    error_up = where(v > settings.least_variance, v_up / step.trace, 0)
    up.noise[0] += squared_up * amplified + ridge_up / v - job.m * error_up
    up.energy[0] += error_up
    for i in range(n):
        # ‖y − Hx‖² = ‖y‖² − Re xᴴ(b + residual)
        half, falling = x[i] * error_up, -own.residual_up[i]
        for j in range(n):
            up.gram[i, j] = add_times_conj(up.gram[i, j], falling, state.direction[j])
        up.gram[i, i] -= error_up * v
        up.matched[i] -= half
        own.x_up[i] -= (channel.matched[i] + state.gradient[i]) * error_up
        own.residual_up[i] -= half
    pull_residual(job, channel, up, own.residual_up, x, own.x_up)


@routine
def _pull_silent_streams(
    job: Any, state: State, own: Own, channel: Channel, prior: Prior, up: Gradient, tau: Lanes
) -> None:
    """The way back through the residual of the last posterior mean."""
    silent = zero(tau)
    for i in range(job.n):
        silent += abs2(up.residual[i])
    if not anywhere(~(silent <= 0)):
        return
    for i in range(job.n):
        first = denoise(job, prior, True, 2 * i, real(state.r[i]), 1 / tau)
        second = denoise(job, prior, True, 2 * i + 1, imag(state.r[i]), 1 / tau)
        own.row[i] = where(channel.power[i] > job.negligible, compose(first, second), 0)
    pull_residual(job, channel, up, up.residual, own.row, own.x_up)


@routine
def pull_vector(
    job: Any,
    settings: Any,
    state: State,
    own: Own,
    channel: Channel,
    prior: Prior,
    out: Output,
    up: Gradient,
) -> None:
    """Run the iterations backwards, from the gradients of the last r and τ²."""
    for k in range(settings.steps - 1, -1, -1):
        for i in range(job.n):
            state.x[i] = state.history[k, i]
        step = linear_step(job, settings, state, channel, k)
        tau_up = zero(step.tau)
        if k < settings.steps - 1:
            tau_up = _pull_denoiser(job, settings, state, own, channel, prior, up, k, step.tau)
        else:
            _pull_silent_streams(job, state, own, channel, prior, up, step.tau)
            for i in range(job.n):
                own.r_up[i], tau_up = up.x_hat[i], tau_up + up.no_eff[i]
        _pull_linear_step(job, settings, state, own, channel, up, k, step, tau_up)


@routine
def pull_channel(
    job: Any, settings: Any, state: State, own: Own, channel: Channel, up: Gradient
) -> None:
    """Add to the gradient of G what that of its eigenvalues gives it."""
    function_of(job, own.scratch_1, own.scratch_2, state.spectrum.vectors, own.values_up)
    for i in range(job.n):
        for j in range(job.n):
            up.gram[i, j] += own.scratch_1[i, j]
    clear(own.values_up, 1, job.n)
