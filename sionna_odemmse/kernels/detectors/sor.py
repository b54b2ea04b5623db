"""Jacobi-SOR, as in `solvers.sor`, on all columns of the filter at once.

Row i of x and of the residual r is the conjugate of column i there. A sweep is linear in r: it
maps (x, r) to (x + r·S, r·T). So twice as many sweeps have S + T·S and T·T, and a long, fixed run
takes a number of matrix products that grows only with the logarithm of its length.
"""

from typing import Any

from ..algebra.dense import GENERAL, HERMITIAN, adjoint, copy, even, substitute, tile, times_adjoint
from ..common.linear import Scalars, Work
from ..job import fields
from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    all_true,
    anywhere,
    compose,
    conj,
    filled,
    maximum,
    routine,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from ..stages.output import status_of

# `steps` is their number, or their limit if the detector settles.
SETTINGS = fields(integers="steps symmetric", reals="omega")

_MIN_DOUBLED = 12  # fewer sweeps than this cost less one by one


@routine
def reserve(job: Any, settings: Any, arena: Arena, one: Lanes) -> tuple[Grid, Grid]:
    """Take the memory for the Jacobi start, which is needed while `Work` holds S and T."""
    size, z = even(job.n), compose(one, one)
    return take(arena, size, size, z), take(arena, size, size, z)


@routine
def _sweep(job: Any, omega: float, work: Work, running: Lanes) -> None:
    """Take one forward sweep on the filter and its residual."""
    size, a, x, r = even(job.n), work.a, work.filter, work.scratch_1
    omegas, lag = work.scratch_reals, filled(work.weights[0], 1 / omega - 1)
    for i in range(0, size, 2):
        substitute(r, i, a, omegas, 0, size)
        for j in range(0, size, 2):  # r holds the change of x, and becomes the new residual
            s00, s01, s10, s11 = tile(r, i, a, j, j + 2, size)
            for row, left, right in ((i, s00, s01), (i + 1, s10, s11)):
                first, second = r[row, j], r[row, j + 1]
                x[row, j] += where(running, first, 0)
                x[row, j + 1] += where(running, second, 0)
                r[row, j] = first * lag - add_times_conj(left, second, a[j, j + 1])
                r[row, j + 1] = second * lag - right


@routine
def _reverse(a: Grid, size: int) -> None:
    """Reverse the order of a matrix's rows and of its columns."""
    for i in range(size // 2):
        for j in range(size):
            a[i, j], a[size - 1 - i, size - 1 - j] = a[size - 1 - i, size - 1 - j], a[i, j]


@routine
def _step(job: Any, settings: Any, work: Work, running: Lanes) -> None:
    """Take a forward sweep, and a backward one if the method is symmetric.

    A backward sweep is a forward one with the streams in reverse order.
    """
    for _ in range(1 + settings.symmetric):
        _sweep(job, settings.omega, work, running)
        if settings.symmetric:
            for matrix in (work.a, work.filter, work.scratch_1):
                _reverse(matrix, even(job.n))


@routine
def _jacobi_start(job: Any, work: Work, x: Grid, r: Grid) -> None:
    """Fill x with the Jacobi start 2I − A, and r with its residual (I − A)²."""
    size = even(job.n)
    copy(x, work.a, size)
    for i in range(size):
        x[i, i] = 0
    times_adjoint(r, x, x, size, size, HERMITIAN)
    for i in range(size):
        for j in range(size):
            x[i, j] = -x[i, j]
        x[i, i] = 1


@routine
def _append(job: Any, work: Work, x: Grid, r: Grid) -> None:
    """Apply to (x, r) the sweeps whose S and T are in `work`, and leave the result there."""
    size, s, t = even(job.n), work.filter, work.scratch_1
    product, factor = work.scratch_2, work.scratch_3
    adjoint(factor, s, size)
    times_adjoint(product, r, factor, size, size, GENERAL)
    for i in range(size):
        for j in range(size):
            s[i, j] = x[i, j] + product[i, j]
    adjoint(factor, t, size)
    times_adjoint(product, r, factor, size, size, GENERAL)
    copy(t, product, size)


@routine
def _unsolved(job: Any, work: Work, threshold: Lanes) -> Lanes:
    """The lanes in which a column of the filter has a residual above the threshold."""
    worst, r = zero(threshold), work.scratch_1
    for i in range(job.n):
        row = zero(threshold)
        for j in range(job.n):
            row += abs2(r[i, j])
        worst = maximum(worst, row)
    return worst > threshold


@routine
def find_filter(
    job: Any, settings: Any, state: Any, channel: Channel, work: Work, scalars: Scalars
) -> tuple[Lanes, Lanes]:
    """Fill X by sweeps. Returns their number, and each lane's status."""
    size, x, r, omegas = even(job.n), work.filter, work.scratch_1, work.scratch_reals
    running, taken, doublings = all_true(scalars.eta), zero(scalars.eta), 0
    for i in range(size):
        omegas[i] = settings.omega
    if settings.settles or settings.steps < _MIN_DOUBLED:
        _jacobi_start(job, work, x, r)
    else:
        for i in range(size):
            for j in range(size):
                x[i, j], r[i, j] = 0, 1.0 if i == j else 0.0
        while settings.steps >> doublings > 3:
            doublings += 1

    for level in range(doublings, -1, -1):  # by the binary digits of the number of steps
        count = settings.steps >> level
        if level < doublings:
            _append(job, work, x, r)
            count &= 1
        for _ in range(count):
            if settings.settles:
                running &= _unsolved(job, work, scalars.threshold)
                if not anywhere(running):
                    break
            _step(job, settings, work, running)
            taken += where(running, 1, 0)
    if doublings:
        _jacobi_start(job, work, state[0], state[1])
        _append(job, work, state[0], state[1])

    converged = ~(running & _unsolved(job, work, scalars.threshold))
    # As in `solvers.polish`, a settled filter is replaced by its adjoint, which x holds already.
    settled = converged & (filled(taken, settings.settles) > 0)
    if anywhere(~settled):
        for i in range(size):
            for j in range(i + 1):
                below, above = x[i, j], x[j, i]
                x[i, j] = where(settled, below, conj(above))
                x[j, i] = where(settled, above, conj(below))
    return taken if settings.settles else filled(taken, settings.steps), status_of(converged)
