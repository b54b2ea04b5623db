"""Demapping one axis at a time, as in `soft.decisions`, and writing the results."""

import math
from typing import Any, NamedTuple

from ..job import (
    APP,
    BAD_NOISE,
    CONVERGED,
    EQUALIZED,
    HARD_APP,
    INVALID,
    LOGITS,
    REFUSED,
    UNCONVERGED,
)
from ..simd.lanes import (
    Lanes,
    compose,
    exp,
    filled,
    imag,
    is_finite,
    log,
    maximum,
    real,
    routine,
    where,
    zero,
)
from ..simd.memory import SLACK, Arena, Grid, scatter, take
from .prior import Prior, levels_of


class Output(NamedTuple):
    """A detector's results for one vector in each lane, and the memory to write them.

    A detector fills the first five fields, but needs no `logits` for equalized output.
    """

    iterations: Grid  # this and the next have one entry
    status: Grid  # CONVERGED, UNCONVERGED, INVALID or REFUSED
    x_hat: Grid
    no_eff: Grid
    logits: Grid  # [dimension, level]
    posterior: Grid
    buffer: Grid


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Output:
    return Output(
        iterations=take(arena, 1, 1, one),
        status=take(arena, 1, 1, one),
        x_hat=take(arena, 1, job.n + 1, compose(one, one)),
        no_eff=take(arena, 1, job.n, one),
        logits=take(arena, 2 * job.n, job.level_count, one),
        posterior=take(arena, 1, job.level_count, one),
        buffer=take(arena, 1, 2 * job.n * max(job.level_count, 1) + SLACK, one),
    )


@routine
def status_of(converged: Lanes) -> Lanes:
    """The status CONVERGED or UNCONVERGED of each lane."""
    return where(converged, CONVERGED, UNCONVERGED)


@routine
def find_logits(job: Any, out: Output) -> None:
    """Fill `logits` for x_hat in Gaussian noise, without the common term −x²."""
    for i in range(job.n):
        levels, precision = levels_of(job, i), 1 / out.no_eff[i]
        for axis in range(job.axes):
            x = imag(out.x_hat[i]) if axis else real(out.x_hat[i])
            for k in range(job.level_count):
                out.logits[2 * i + axis, k] = (x + x - levels[k]) * (precision * levels[k])


@routine
def llr(logits: Grid, count: int, place: int, exact: bool) -> Lanes:
    """The LLR of the label's bit of value `place`, from the logits of all levels."""
    best_0 = best_1 = filled(logits[0], -math.inf)
    for block in range(0, count, 2 * place):
        for k in range(block, block + place):
            best_0, best_1 = maximum(best_0, logits[k]), maximum(best_1, logits[k + place])
    if not exact or count == 2:
        return best_1 - best_0
    sum_0 = sum_1 = zero(best_0)
    for block in range(0, count, 2 * place):
        for k in range(block, block + place):
            sum_0 += exp(logits[k] - best_0)
            sum_1 += exp(logits[k + place] - best_1)
    return best_1 - best_0 + log(sum_1 / sum_0)


@routine
def is_valid(job: Any, out: Output, finite: Lanes) -> Lanes:
    """The lanes that have a result, among those whose input is `finite`."""
    valid = finite & (out.status[0] < INVALID)
    for i in range(job.n):
        valid &= is_finite(real(out.x_hat[i]) + imag(out.x_hat[i])) & is_finite(out.no_eff[i])
    return valid


@routine
def write(
    job: Any, out: Output, prior: Prior, which: Grid, finite: Lanes, imprecise: Lanes, noise: Lanes
) -> None:
    """Write the outputs of one vector in each lane, with NaN wherever it is not valid."""
    n, count, buffer, no_eff = job.n, job.level_count, out.buffer, out.no_eff
    valid, refused = is_valid(job, out, finite), finite & (out.status[0] >= REFUSED)
    if job.output == EQUALIZED:
        for i in range(n):
            buffer[2 * i] = where(valid, real(out.x_hat[i]), math.nan)
            buffer[2 * i + 1] = where(valid, imag(out.x_hat[i]), math.nan)
        scatter(buffer, job.result, which, 2 * n)
        for i in range(n):
            buffer[2 * i], buffer[2 * i + 1] = where(valid, no_eff[i], math.nan), 0
        scatter(buffer, job.no_eff, which, 2 * n)
    elif job.output == LOGITS:
        for i in range(n):
            for axis in range(job.axes):
                for k in range(count):
                    value = where(valid, out.logits[2 * i + axis, k], math.nan)
                    buffer[(i * job.axes + axis) * count + k] = value
        scatter(buffer, job.result, which, n * job.axes * count)
    else:
        exact = job.output == APP or job.output == HARD_APP
        for i in range(n):
            for axis in range(job.axes):
                for k in range(count):
                    out.posterior[k] = out.logits[2 * i + axis, k]
                    if job.prior:
                        out.posterior[k] += prior.logits[2 * i + axis, k]
                place = count
                for bit in range(i * job.bits + axis, (i + 1) * job.bits, job.axes):
                    place >>= 1
                    value = llr(out.posterior, count, place, exact)
                    value = value - prior.llrs[bit] if job.prior else value
                    value = where(value > 0, 1, 0) if job.output >= HARD_APP else value
                    buffer[bit] = where(valid, value, math.nan)
        scatter(buffer, job.result, which, n * job.bits)
    status = where(valid | refused, out.status[0], INVALID)
    buffer[0], buffer[1] = out.iterations[0], where(noise >= 0, status, BAD_NOISE)
    buffer[2] = where(valid & imprecise, 1, 0)
    scatter(buffer, job.report, which, 3)
