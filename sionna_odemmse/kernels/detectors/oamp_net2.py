"""OAMP-Net2, as in `solvers.oamp_net2`. One eigendecomposition serves all iterations."""

from typing import Any, NamedTuple

from ..algebra import eigen
from ..algebra.dense import adjoint, even, times_conj
from ..algebra.eigen import Spectrum
from ..common.modes import uncertainty
from ..job import EQUALIZED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    compose,
    conj,
    filled,
    imag,
    maximum,
    minimum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, entry_at, take
from ..stages.channel import Channel, active_streams, residual_energy
from ..stages.output import Output, find_logits, status_of
from ..stages.precision import is_graded
from ..stages.prior import Prior, level_count, levels_of, moments

SETTINGS = fields(
    integers="steps extrinsic", reals="settled least_variance", arrays="gamma theta phi xi"
)


class State(NamedTuple):
    spectrum: Spectrum
    adjoint: Grid  # Uᴴ
    shares: Grid  # of each mode in a mean over the active streams
    least_ridge: Grid  # of each mode
    x: Grid
    r: Grid
    gradient: Grid  # b − G·x
    direction: Grid  # the gradient times (G + ρI)⁻¹
    scratch_row: Grid  # after a linear step, the conjugate of the direction's modes
    history: Grid  # each iteration's x, only for the way back


class Step(NamedTuple):
    """The numbers of a linear step, with F = (G + ρI)⁻¹."""

    variance: Lanes  # of the error in x
    trace: Lanes  # of G
    gain: Lanes  # this and the next two are the mean diagonals of FG, (FG)² and FGF
    power: Lanes
    noise: Lanes
    tau: Lanes  # τ²
    moved: Lanes  # ‖r − previous r‖²


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> State:
    n, z = even(job.n), compose(one, one)
    return State(
        spectrum=eigen.reserve(job, arena, one),
        adjoint=take(arena, n, n, z),
        shares=take(arena, 1, n, one),
        least_ridge=take(arena, 1, n, one),
        x=take(arena, 1, n, z),
        r=take(arena, 1, n, z),
        gradient=take(arena, 1, n, z),
        direction=take(arena, 1, n, z),
        scratch_row=take(arena, 1, n, z),
        history=take(arena, settings.steps * job.backward, n, z),
    )


@routine
def prepare(
    job: Any, settings: Any, state: State, channel: Channel, prior: Prior, out: Output
) -> None:
    """Decompose G, and fill each mode's share and least ridge."""
    spectrum, count = state.spectrum, active_streams(job, channel)
    eigen.decompose(job, channel.gram, state.adjoint, spectrum, is_graded(job, channel))
    uncertainty(job, channel, spectrum, state.least_ridge)
    adjoint(state.adjoint, spectrum.vectors, even(job.n))
    for k in range(job.n):
        share = zero(count)
        for i in range(job.n):
            share += where(channel.power[i] > job.negligible, abs2(state.adjoint[k, i]), 0)
        spectrum.values[k], state.shares[k] = maximum(spectrum.values[k], 0), share / count
    out.iterations[0] = settings.steps


@routine
def _linear(job: Any, state: State, ridge: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Fill the direction for this ρ. Returns the gain, the power and the noise of a `Step`."""
    size, gain, power, noise = even(job.n), zero(ridge), zero(ridge), zero(ridge)
    conjugate = state.scratch_row  # of the vector in each product
    for i in range(size):
        conjugate[i] = conj(state.gradient[i])
    times_conj(state.direction, state.adjoint, conjugate, size, size)
    for k in range(job.n):
        inverse = 1 / (state.spectrum.values[k] + maximum(ridge, state.least_ridge[k]))
        passed = state.spectrum.values[k] * inverse
        weighted = passed * state.shares[k]
        gain, power, noise = gain + weighted, power + weighted * passed, noise + weighted * inverse
        conjugate[k] = conj(state.direction[k]) * inverse
    times_conj(state.direction, state.spectrum.vectors, conjugate, size, size)
    return maximum(gain, job.negligible), power, noise


@routine
def denoise(
    job: Any, prior: Prior, use_prior: bool, dimension: int, r: Lanes, precision: Lanes
) -> Lanes:
    """The posterior mean of one real dimension, given r in noise of this precision."""
    levels, count = levels_of(job, dimension // 2), level_count(job, dimension)
    for k in range(count):
        logit = prior.logits[dimension, k] if use_prior else zero(r)
        prior.scratch[k] = logit - abs2(r - levels[k]) * precision
    return moments(job, prior.scratch, dimension)[0]


@routine
def linear_step(job: Any, settings: Any, state: State, channel: Channel, k: int) -> Step:
    """Fill `gradient`, `direction` and r from x, for iteration k."""
    sigma2, x, size = channel.noise[0], state.x, even(job.n)
    trace = filled(sigma2, job.negligible)
    for i in range(job.n):
        trace += channel.power[i]
    error = residual_energy(job, channel, channel.gram, x, state.gradient, state.scratch_row, size)
    v = maximum((error - job.m * sigma2) / trace, settings.least_variance)
    gain, power, noise = _linear(job, state, sigma2 / v)
    theta, inverse = entry_at(settings.theta, k, v), 1 / gain
    leak = abs2(1 - theta) + abs2(theta) * maximum(power * abs2(inverse) - 1, 0)
    tau = v * leak + abs2(theta) * sigma2 * noise * abs2(inverse)
    tau = minimum(maximum(tau, job.epsilon**2), 1 / job.negligible)
    step, moved = inverse * entry_at(settings.gamma, k, v), zero(v)
    for i in range(job.n):
        new = where(channel.power[i] > job.negligible, x[i] + state.direction[i] * step, 0)
        state.r[i], moved = new, moved + abs2(new - state.r[i])
    return Step(variance=v, trace=trace, gain=gain, power=power, noise=noise, tau=tau, moved=moved)


@routine
def _iterate(
    job: Any, settings: Any, state: State, channel: Channel, prior: Prior, own: int
) -> tuple[Lanes, Lanes]:
    """Run all iterations to fill r, without the prior of the stream `own`.

    Returns τ², and the last change of r.
    """
    x, r = state.x, state.r
    for i in range(even(job.n)):
        x[i], r[i] = compose(prior.mean[2 * i], prior.mean[2 * i + 1]), 0
        if i == own:
            x[i] = 0  # the mean of QAM and PAM

    tau = moved = zero(channel.noise[0])
    for k in range(settings.steps):
        for i in range(job.n * job.backward):
            state.history[k, i] = x[i]
        step = linear_step(job, settings, state, channel, k)
        tau, moved, precision = step.tau, step.moved, 1 / step.tau
        phi, xi = entry_at(settings.phi, k, tau), entry_at(settings.xi, k, tau)
        for i in range(job.n if k < settings.steps - 1 else 0):
            sharpness = where(channel.power[i] > job.negligible, precision, job.negligible)
            first = denoise(job, prior, i != own, 2 * i, real(r[i]), sharpness)
            second = denoise(job, prior, i != own, 2 * i + 1, imag(r[i]), sharpness)
            x[i] = (compose(first, second) - r[i] * xi) * phi
    return tau, moved / tau


@routine
def detect(
    job: Any, settings: Any, state: State, channel: Channel, prior: Prior, out: Output
) -> None:
    """Run the iterations on one vector in each lane, and fill `out`.

    With a prior, each stream's output comes from a run of its own. Otherwise one serves all.
    """
    tau = largest = zero(channel.noise[0])
    for i in range(job.n):
        own = i if job.prior != 0 and settings.extrinsic != 0 else -1
        if i == 0 or own == i:
            tau, change = _iterate(job, settings, state, channel, prior, own)
            largest = maximum(change, largest)
        out.x_hat[i] = state.r[i]
        out.no_eff[i] = where(channel.power[i] > job.negligible, tau, 1 / job.negligible)
    out.status[0] = status_of(largest < job.n * settings.settled)
    if job.output != EQUALIZED:
        find_logits(job, out)
