"""The way back through `stages.output`, from a result's gradient to those of x_hat and no_eff."""

import math
from typing import Any

from ..job import APP, EQUALIZED, LOGITS
from ..simd.lanes import (
    Lanes,
    compose,
    exp,
    filled,
    maximum,
    routine,
    where,
    zero,
)
from ..simd.memory import Grid, address_of, gather, grid_at
from ..stages.output import Output
from ..stages.prior import levels_of
from .gradient import Gradient


@routine
def _pull_llr(
    logits: Grid, weights: Grid, count: int, place: int, exact: bool, up: Lanes, found: Grid
) -> None:
    """Add an LLR's gradient to those of the logits. With max-log, equal largest ones share it."""
    for half in range(2):
        best, total = filled(up, -math.inf), zero(up)
        for block in range(half * place, count, 2 * place):
            for k in range(block, block + place):
                best = maximum(best, logits[k])
        for block in range(half * place, count, 2 * place):
            for k in range(block, block + place):
                weights[k] = exp(logits[k] - best) if exact else where(logits[k] < best, 0, 1)
                total += weights[k]
        share = (up if half else -up) / total
        for block in range(half * place, count, 2 * place):
            for k in range(block, block + place):
                found[k] += weights[k] * share


@routine
def _pull_axis(job: Any, out: Output, i: int, axis: int, scratch: Grid) -> tuple[Lanes, Lanes]:
    """The gradients of one axis of x_hat and of no_eff, times no_eff, from that in the buffer."""
    count, found, levels = job.level_count, out.posterior, levels_of(job, i)
    logits = grid_at(address_of(out.logits, (2 * i + axis, 0)), 0, found[0])
    for k in range(count):
        own = (i * job.axes + axis) * count + k
        found[k] = out.buffer[own] if job.output == LOGITS else zero(found[0])
    if job.output != LOGITS:
        place = count
        for bit in range(i * job.bits + axis, (i + 1) * job.bits, job.axes):
            place >>= 1
            exact = job.output == APP and count > 2
            _pull_llr(logits, scratch, count, place, exact, out.buffer[bit], found)
    x_up = no_up = zero(found[0])
    for k in range(count):
        x_up, no_up = x_up + found[k] * (2 * levels[k]), no_up - found[k] * logits[k]
    return x_up, no_up


@routine
def read(job: Any, out: Output, which: Grid, used: Lanes, up: Gradient, scratch: Grid) -> None:
    """Fill the gradients of x_hat and no_eff, with 0 in the lanes that are not `used`.

    The job's `result` holds the gradient of the result. `scratch` has an entry for each level.
    """
    n, buffer = job.n, out.buffer
    if job.output == EQUALIZED:
        gather(buffer, job.result, which, 2 * n, 0, 2 * n)
        for i in range(n):
            up.x_hat[i] = where(used, compose(buffer[2 * i], buffer[2 * i + 1]), 0)
        gather(buffer, job.no_eff, which, 2 * n, 0, 2 * n)
        for i in range(n):
            up.no_eff[i] = where(used, buffer[2 * i], 0)
        return
    size = n * (job.axes * job.level_count if job.output == LOGITS else job.bits)
    gather(buffer, job.result, which, size, 0, size)
    for i in range(n):
        first, no_up = _pull_axis(job, out, i, 0, scratch)
        second = other = zero(first)
        if job.axes > 1:
            second, other = _pull_axis(job, out, i, 1, scratch)
        precision = 1 / out.no_eff[i]
        up.x_hat[i] = where(used, compose(first, second) * precision, 0)
        up.no_eff[i] = where(used, (no_up + other) * precision, 0)


@routine
def divert_silent_streams(job: Any, out: Output, noise: Lanes, for_llrs: int, up: Gradient) -> None:
    """Move a silent stream's gradient to `residual`, as `soft.quality.silent_stream_gradient`."""
    for i in range(job.n):
        silent = out.no_eff[i] >= 0.5 / job.negligible
        slope = up.x_hat[i] * (for_llrs / job.negligible) / maximum(noise, job.epsilon)
        up.residual[i] = where(silent, slope, 0)
        up.x_hat[i], up.no_eff[i] = where(silent, 0, up.x_hat[i]), where(silent, 0, up.no_eff[i])
