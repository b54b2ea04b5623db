"""The way back that all linear detectors share, from x_hat and no_eff to the filter X.

The weights W count as constants here, which is right for any filter that does not depend on them.
"""

from types import ModuleType
from typing import Any, NamedTuple

from ..algebra.dense import GENERAL, adjoint, clear, even, times_adjoint
from ..common.linear import Work, apply_filter, eta_of
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    compose,
    conj,
    real,
    routine,
    zero,
)
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from ..stages.output import Output
from ..stages.prior import Prior
from .gradient import Gradient, pull_residual


class Found(NamedTuple):
    """The gradients within a linear detector. The first three are sums over a channel's vectors."""

    filter: Grid  # X̄, or X̄·Xᴴ if the detector settles
    gain: Grid
    no_eff: Grid
    response: Grid  # R = X·W·G·W itself
    response_up: Grid
    amplification: Grid  # of each stream's Re Σⱼ Rᵢⱼ·conj(Xᵢⱼ), by which X passes the noise on
    a: Grid  # of A, which is Hermitian
    x: Grid  # of the raw estimate
    estimate: Grid  # the raw estimate itself
    row: Grid  # scratch


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Found:
    n, z = even(job.n), compose(one, one)
    return Found(
        filter=take(arena, n, n, z),
        gain=take(arena, 1, n, z),
        no_eff=take(arena, 1, n, one),
        response=take(arena, n, n, z),
        response_up=take(arena, n, n, z),
        amplification=take(arena, 1, n, one),
        a=take(arena, n, n, z),
        x=take(arena, 1, n, z),
        estimate=take(arena, 1, n, z),
        row=take(arena, 1, n + 1, z),
    )


@routine
def _refine(job: Any, channel: Channel, work: Work, eta: Lanes, x: Grid, row: Grid) -> None:
    """Refine x = A⁻¹b by one step. The gradient of H holds A⁻¹ times its residual y − Hx."""
    for i in range(job.n):
        residual = x[i] * eta - channel.matched[i]
        for j in range(job.n):
            residual = add_times_conj(residual, x[j], channel.gram[j, i])
        row[i] = residual
    row[job.n] = 0
    apply_filter(job, work, row, row)
    for i in range(job.n):
        x[i] -= row[i]


@routine
def _pull_vector(
    job: Any,
    settings: Any,
    state: tuple[Work, Any],
    own: tuple[Found, Any],
    channel: Channel,
    prior: Prior,
    out: Output,
    up: Gradient,
) -> None:
    """The way back from x_hat = W·X·W·b/gain."""
    n, work, found, silent = job.n, state[0], own[0], zero(channel.noise[0])
    for i in range(n):
        found.x[i] = up.x_hat[i] * conj(work.unbias[i])
        found.gain[i] = add_times_conj(found.gain[i], -found.x[i], out.x_hat[i])
        found.no_eff[i] += up.no_eff[i]
        silent += abs2(up.residual[i])
    apply_filter(job, work, channel.matched, found.estimate)
    if settings.settles:
        _refine(job, channel, work, eta_of(settings, channel), found.estimate, found.row)
    if anywhere(~(silent <= 0)):
        pull_residual(job, channel, up, up.residual, found.estimate, found.x)
    for i in range(n):
        found.x[i] *= work.weights[i]
    for j in range(n):
        scaled, total = channel.matched[j] * work.weights[j], zero(found.x[0])
        if settings.settles:
            scaled = found.estimate[j] / work.weights[j]
        for i in range(n):
            found.filter[i, j] = add_times_conj(found.filter[i, j], found.x[i], scaled)
            total = add_times_conj(total, found.x[i], work.filter[i, j])
        up.matched[j] += total * work.weights[j]


@routine
def _pull_quality(job: Any, channel: Channel, work: Work, found: Found, up: Gradient) -> None:
    """The way back through `common.linear.gain_and_variance`, which fills the rest of `found`."""
    size, x, weights, noise = even(job.n), work.filter, work.weights, channel.noise[0]
    response, response_up = found.response, found.response_up
    times_adjoint(response, x, work.a, size, size, GENERAL)
    for j in range(size):
        work.scratch_reals[j] = 2 / abs2(weights[j])
    for i in range(size):
        variance_up = found.no_eff[i] * abs2(work.unbias[i]) * abs2(weights[i])
        for j in range(size):
            interference = response[i, j] * (work.scratch_reals[j] if j != i else zero(noise))
            response_up[i, j] = (interference + x[i, j] * noise) * variance_up
            up.noise[0] += real(response[i, j] * conj(x[i, j])) * variance_up
        change = found.no_eff[i] * (work.variance[i] - (4 * job.epsilon) ** 2)
        response_up[i, i] += found.gain[i] - conj(work.unbias[i]) * (2 * change)
        found.amplification[i] = noise * variance_up


@routine
def _add_to_gram(job: Any, work: Work, scaled_up: Grid, up: Gradient) -> None:
    """Add to the gradient of G what that of W·G·W gives it."""
    for i in range(job.n):
        for j in range(job.n):
            up.gram[i, j] += scaled_up[i, j] * (work.weights[i] * work.weights[j])


@routine
def pull_factor(job: Any, work: Work, product_up: Grid, up: Gradient) -> None:
    """Add to the gradient of G what that of a product X·W·G·W gives it, at a fixed X."""
    size = even(job.n)
    adjoint(work.scratch_1, work.filter, size)
    adjoint(work.scratch_2, product_up, size)
    times_adjoint(work.scratch_3, work.scratch_1, work.scratch_2, size, size, GENERAL)
    _add_to_gram(job, work, work.scratch_3, up)


@routine
def pull_response(job: Any, work: Work, found: Found, up: Gradient) -> None:
    """The way back through the response, which completes the gradient of X."""
    size, product = even(job.n), work.scratch_1
    times_adjoint(product, found.response_up, work.a, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            found.filter[i, j] += product[i, j] + found.response[i, j] * found.amplification[i]
    pull_factor(job, work, found.response_up, up)


@routine
def pull_matrix(job: Any, work: Work, a_up: Grid, up: Gradient) -> Lanes:
    """The way back from A to G. Returns the gradient of η, which any loading beyond it shares."""
    _add_to_gram(job, work, a_up, up)
    eta_up = zero(work.weights[0])
    for i in range(job.n):
        eta_up += real(a_up[i, i]) * abs2(work.weights[i])
    return eta_up


def detector(solver: ModuleType) -> dict[str, Any]:
    """The three routines of a linear detector's way back.

    The `solver` has `reserve` and `pull_filter`. The latter returns the gradient of η.
    """

    @routine
    def reserve_both(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Found, Any]:
        return reserve(job, arena, one), solver.reserve(job, settings, arena, one)

    @routine
    def pull_channel(
        job: Any, settings: Any, state: Any, own: Any, channel: Channel, up: Gradient
    ) -> None:
        size, work, found = even(job.n), state[0], own[0]
        _pull_quality(job, channel, work, found, up)
        eta_up = solver.pull_filter(job, settings, state[1], own[1], channel, work, up, found)
        up.noise[0] += eta_up * settings.eta_per_noise
        clear(found.filter, size, size)
        clear(found.gain, 1, size)
        clear(found.no_eff, 1, size)

    return {"reserve": reserve_both, "pull_vector": _pull_vector, "pull_channel": pull_channel}
