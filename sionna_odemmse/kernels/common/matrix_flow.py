"""The flow on a matrix A that is not Hermitian, with the whole filter as its state."""

import math
from typing import Any, NamedTuple

from ..algebra import exponential
from ..algebra.dense import GENERAL, HERMITIAN, cholesky, copy, even, plus_adjoint, times_adjoint
from ..algebra.exponential import combine, set_identity
from ..simd.lanes import Lanes, abs2, all_true, filled, minimum, real, routine, sqrt, zero
from ..simd.memory import Grid
from . import stepping
from .linear import Scalars, Work


class Flow(NamedTuple):
    a: Grid
    back: Grid  # Aᴴ
    work: Work  # whose `filter` is the state


@routine
def _slope(job: Any, own: Flow, out: Grid, x: Grid) -> None:
    """Fill `out` with I − A·x, for a function x of A."""
    times_adjoint(out, x, own.back, even(job.n), even(job.n), GENERAL)
    for i in range(job.n):
        for j in range(job.n):
            out[i, j] = (1.0 if i == j else 0.0) - out[i, j]


@routine
def _step(job: Any, rk4: int, own: Flow, eta: Lanes, h: Lanes, early: Lanes, late: Lanes) -> None:
    x, k, at, total = own.work.filter, own.work.scratch_1, own.work.scratch_2, own.work.scratch_3
    whole, one = early * late, filled(h, 1)
    _slope(job, own, k, x)
    if not rk4:
        combine(job, x, whole, x, whole * h, k)
        return
    combine(job, total, whole, x, whole * h / 6, k)
    for stage in range(3):
        if stage == 2:
            combine(job, at, whole, x, late * h, k)
        else:
            combine(job, at, early, x, (one if stage else early) * h / 2, k)
        _slope(job, own, k, at)
        combine(job, total, one, total, h / 6 if stage == 2 else late * h / 3, k)
    copy(x, total, even(job.n))


@routine
def _unsolved(job: Any, wanted: Grid, own: Flow, scalars: Scalars, h: Lanes) -> Lanes:
    """The lanes with a residual above the threshold that a step would not round to nothing."""
    return ~solved(job, own, scalars, abs2(2 * job.epsilon / (h + 1e-18)), False)


@routine
def solved(job: Any, own: Flow, scalars: Scalars, rounding: Lanes, scaled: bool) -> Lanes:
    """The lanes whose filter meets the threshold, as in `solvers.problem.solved_by`.

    A residual may also have the square `rounding`, for each squared unit of the filter. If it is
    `scaled`, it is that of the system with a unit diagonal.
    """
    x, residual, found = own.work.filter, own.work.scratch_1, all_true(rounding)
    _slope(job, own, residual, x)
    for j in range(job.n):
        excess = zero(rounding)
        for i in range(job.n):
            unit = real(own.a[i, i]) if scaled else filled(rounding, 1)
            excess += abs2(residual[i, j]) / unit - rounding * abs2(x[i, j]) * unit
        found &= (
            excess * (real(own.a[j, j]) if scaled else filled(rounding, 1)) <= scalars.threshold
        )
    return found


@routine
def _bound(job: Any, own: Flow) -> Lanes:
    """The upper bound of `solvers.bounds.certain`."""
    n, size, centred, square = job.n, even(job.n), own.work.scratch_1, own.work.scratch_2
    centre = variance = abs2(zero(own.a[0]))
    for i in range(n):
        centre += real(own.a[i, i]) / n
    set_identity(job, centred, centre)
    combine(job, centred, filled(centre, 1), own.back, filled(centre, -1), centred)
    for i in range(n):
        for j in range(n):
            variance += (abs2(real(centred[i, i])) if i == j else abs2(centred[i, j])) / n
    times_adjoint(square, centred, centred, size, size, HERMITIAN)
    times_adjoint(centred, square, square, size, size, HERMITIAN)
    radius = sqrt(sqrt(exponential.norm(job, centred)))
    return centre + minimum(radius, sqrt(variance + 1e-30) * math.sqrt(n - 1))


_run = stepping.stepper(_step, _unsolved)


@routine
def run(
    job: Any, settings: Any, own: Flow, decay: Any, scalars: Scalars, scale: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Fill the filter by steps, and return what `stepping.stepper` does."""
    work, size, refused, bound = own.work, even(job.n), scale < 0, zero(scale)
    if settings.step_size:
        limit, margin = stepping.largest_rate(job, settings, scale), work.scratch_1
        plus_adjoint(margin, own.a, -0.5, size)
        for i in range(size):
            margin[i, i] += limit
        refused = ~cholesky(margin, work.scratch_reals, size)
    else:
        bound = _bound(job, own)
    set_identity(job, work.filter, scale * settings.from_matched_filter)
    return _run(job, settings, own, decay, work, scalars, scale, bound, refused)
