"""The linear detectors' matrix A, and their soft output from a filter, as in `soft`.

A detector's `find_filter` fills X. With W the weights that precondition A, the filter is P = W·X·W.
"""

from types import ModuleType
from typing import Any, NamedTuple

from ...utils.numerics import EXCESS_MSE, NOTICEABLE
from ..algebra.dense import GENERAL, adjoint, even, times_adjoint, times_conj
from ..job import CONVERGED, EQUALIZED, fields
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    compose,
    conj,
    filled,
    maximum,
    minimum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from ..stages.output import Output, find_logits
from ..stages.precision import is_graded, reference_power
from ..stages.prior import Prior, restore

# η is `eta` plus σ² times `eta_per_noise`. A detector that `settles` runs until X is A⁻¹.
SETTINGS = fields(integers="precondition settles", reals="eta eta_per_noise")


class Work(NamedTuple):
    """The matrix A and the filter X of a linear detector, and its scratch memory."""

    a: Grid  # W·(G + diag(loading))·W
    filter: Grid  # X
    scratch_1: Grid  # three complex matrices, which any routine may overwrite
    scratch_2: Grid
    scratch_3: Grid
    scratch_row: Grid  # a complex row, likewise
    scratch_reals: Grid  # a real row, likewise
    weights: Grid  # the diagonal of W
    loading: Grid
    wanted: Grid  # 1 for each column of X that has to converge
    unbias: Grid  # the reciprocal of each stream's gain
    variance: Grid


class Scalars(NamedTuple):
    """The numbers that `find_filter` needs beside A, one for each channel."""

    eta: Lanes
    lowest: Lanes  # a lower bound on the eigenvalues of A
    threshold: Lanes  # the squared residual at which a column of X counts as found


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Work:
    n, z = even(job.n), compose(one, one)
    return Work(
        a=take(arena, n, n, z),
        filter=take(arena, n, n, z),
        scratch_1=take(arena, n, n, z),
        scratch_2=take(arena, n, n, z),
        scratch_3=take(arena, n, n, z),
        scratch_row=take(arena, 1, n, z),
        scratch_reals=take(arena, 1, n, one),
        weights=take(arena, 1, n, one),
        loading=take(arena, 1, n, one),
        wanted=take(arena, 1, n, one),
        unbias=take(arena, 1, n, z),
        variance=take(arena, 1, n, one),
    )


@routine
def stated_eta(settings: Any, channel: Channel) -> Lanes:
    """The layer's regulariser η in the units of each channel."""
    return settings.eta_per_noise * channel.noise[0] + settings.eta / channel.scale[0]


@routine
def eta_of(settings: Any, channel: Channel) -> Lanes:
    """The η to solve with, which for a detector that settles is at least `least_eta`."""
    eta = stated_eta(settings, channel)
    return maximum(eta, channel.least_eta[0]) if settings.settles else eta


@routine
def lowest_of(job: Any, work: Work) -> Lanes:
    """A lower bound on the eigenvalues of A."""
    lowest = filled(work.loading[0], 1 / job.negligible)
    for i in range(job.n):
        lowest = minimum(lowest, work.loading[i] * work.weights[i] * work.weights[i])
    return lowest


@routine
def regularise(job: Any, channel: Channel, work: Work, eta: Lanes, precondition: int) -> Scalars:
    """Fill A, its `weights` and `loading`, and `wanted`, as in `solvers.problem`."""
    reference = reference_power(job, channel, eta, work.scratch_1, work.scratch_reals)
    for i in range(even(job.n)):
        power = channel.power[i]
        least = job.rounding * minimum(power, reference) + job.negligible
        loading = work.loading[i] = maximum(eta, least)
        weight = work.weights[i] = 1 / sqrt(power + loading) if precondition else filled(eta, 1)
        for j in range(i):
            entry = channel.gram[i, j] * (weight * work.weights[j])
            work.a[i, j], work.a[j, i] = entry, conj(entry)
        work.a[i, i] = filled(eta, 1) if precondition else power + loading
        work.wanted[i] = where(power > job.negligible, 1, 0)
    threshold = maximum(EXCESS_MSE * channel.noise[0], job.epsilon**2)
    return Scalars(
        eta=eta, lowest=lowest_of(job, work), threshold=minimum(threshold, job.tolerance)
    )


@routine
def polish(job: Any, channel: Channel, work: Work, eta: Lanes, solved: Lanes) -> Lanes:
    """Refine X to (2I − X·A)·X where rounding matters, as in `solvers.polish`.

    Returns those lanes.
    """
    size, a, x, condition = even(job.n), work.a, work.filter, zero(eta)
    for i in range(job.n):
        condition = maximum(condition, real(x[i, i]) * abs2(work.weights[i]) * channel.power[i])
    needed = solved & ((condition * job.rounding > NOTICEABLE) | is_graded(job, channel))
    if not anywhere(needed):
        return needed
    for i in range(job.n):  # η itself, in place of the loading
        exact = (channel.power[i] + eta) * abs2(work.weights[i])
        a[i, i] = where(channel.power[i] > job.negligible, exact, a[i, i])
    residual, correction, x_adjoint = work.scratch_1, work.scratch_2, work.scratch_3
    times_adjoint(residual, x, a, size, size, GENERAL)
    for i in range(size):
        residual[i, i] -= 1
    adjoint(x_adjoint, x, size)
    times_adjoint(correction, residual, x_adjoint, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            x[i, j] = where(needed, x[i, j] - correction[i, j], x[i, j])
    return needed


@routine
def unbias(job: Any, work: Work, i: int, gain: Lanes, variance: Lanes, active: Lanes) -> None:
    """Fill stream i's `unbias` and `variance`. One that does not arrive gets LLRs of 0."""
    size = abs2(gain)
    silent = ~active | (size <= job.negligible**2) | (size <= variance * job.negligible)
    inverse = 1 / where(silent, 1, size)
    work.unbias[i] = where(silent, 0, conj(gain) * inverse)
    no_eff = variance * inverse + (4 * job.epsilon) ** 2
    work.variance[i] = where(silent, 1 / job.negligible, no_eff)


@routine
def gain_and_variance(job: Any, channel: Channel, work: Work, mmse: Lanes) -> None:
    """Fill each stream's `unbias` and `variance` from the filter.

    Where X is the `mmse` filter, the variance is gain·σ²·Pᵢᵢ. Any other costs one product.
    """
    n, a, x, weights, noise = job.n, work.a, work.filter, work.weights, channel.noise[0]
    response, unscale = work.scratch_1, work.scratch_reals  # X·W·G·W and 1/W²
    for i in range(even(n)):  # A becomes W·G·W
        a[i, i] = channel.power[i] * abs2(weights[i])
        unscale[i] = 1 / abs2(weights[i])
    if anywhere(~mmse):
        times_adjoint(response, x, a, even(n), even(n), GENERAL)

    for i in range(n):
        gain, square = zero(a[0]), abs2(weights[i])
        for j in range(n):
            gain = add_times_conj(gain, x[i, j], a[i, j])
        variance = real(gain) * noise * square * real(x[i, i])
        if anywhere(~mmse):
            interference, amplification = zero(noise), zero(noise)
            for j in range(n):
                if j != i:
                    interference += abs2(response[i, j]) * unscale[j]
                amplification += real(response[i, j] * conj(x[i, j]))
            summed = square * (interference + noise * maximum(amplification, 0))
            variance = where(mmse, variance, summed)
        unbias(job, work, i, gain, variance, channel.power[i] > job.negligible)


@routine
def apply_filter(job: Any, work: Work, matched: Grid, x: Grid) -> None:
    """Fill x with the estimate P·b."""
    size, scaled = even(job.n), work.scratch_row
    for i in range(size):
        scaled[i] = conj(matched[i]) * work.weights[i]
    times_conj(x, work.filter, scaled, size, size)
    for i in range(job.n):
        x[i] *= work.weights[i]


@routine
def soft_output(job: Any, work: Work, prior: Prior, out: Output) -> None:
    """Turn the raw estimate in `out.x_hat` into an unbiased one, with `no_eff` and logits."""
    for i in range(job.n):
        out.x_hat[i], out.no_eff[i] = out.x_hat[i] * work.unbias[i], work.variance[i]
    if job.prior:
        restore(job, prior, out.x_hat, out.no_eff)
    if job.output != EQUALIZED:
        find_logits(job, out)


@routine
def _detect(
    job: Any, settings: Any, state: Any, channel: Channel, prior: Prior, out: Output
) -> None:
    apply_filter(job, state[0], channel.matched, out.x_hat)
    soft_output(job, state[0], prior, out)


@routine
def no_state(job: Any, settings: Any, arena: Arena, one: Lanes) -> int:
    """The `reserve` of a detector that needs no memory beside `Work`."""
    return 0


def detector(solver: ModuleType) -> dict[str, Any]:
    """The `SETTINGS` and the three routines of a linear detector.

    `solver` is a file of `detectors` that has `reserve` and `find_filter`.
    """

    @routine
    def reserve_both(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Work, Any]:
        return reserve(job, arena, one), solver.reserve(job, settings, arena, one)

    @routine
    def prepare(
        job: Any, settings: Any, state: Any, channel: Channel, prior: Prior, out: Output
    ) -> None:
        (work, own), noise, eta = state, channel.noise[0], eta_of(settings, channel)
        scalars = regularise(job, channel, work, eta, settings.precondition)
        out.iterations[0], out.status[0] = solver.find_filter(
            job, settings, own, channel, work, scalars
        )
        solved = (out.status[0] <= CONVERGED) & (filled(eta, settings.settles) > 0)
        mmse = solved & ~polish(job, channel, work, eta, solved)
        for i in range(job.n):
            mmse &= (abs(eta - noise) <= 0) & (work.loading[i] <= eta)
            # That shortcut magnifies what an iteration has left by 1/√gain, so at most twice.
            error = noise * abs2(work.weights[i]) * real(work.filter[i, i])
            mmse &= (error < 0.75) | (out.iterations[0] < 1) | (channel.power[i] <= job.negligible)
        gain_and_variance(job, channel, work, mmse)

    settings = SETTINGS | solver.SETTINGS
    return {"SETTINGS": settings, "reserve": reserve_both, "prepare": prepare, "detect": _detect}
