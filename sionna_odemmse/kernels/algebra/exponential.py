"""The exponential of any square matrix and its integrals, as in `core.exponential`.

A span is a stack of matrices: the decay E over a time τ, and then its moments. With `power` 2 they
are those of E·Eᴴ. An odd n is padded by zeros, also in the identity.
"""

import math
from typing import Any, NamedTuple

from ...core.exponential import GROWN, MAX_DOUBLINGS, REACH
from ..simd.lanes import (
    Lanes,
    abs2,
    all_true,
    anywhere,
    compose,
    conj,
    filled,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, grid_at, rows_from, take
from .dense import GENERAL, adjoint, clear, congruence, copy, even, times_adjoint


class Ladder(NamedTuple):
    spans: Grid  # span d has 2⁻ᵈ of the whole time
    scratch: Grid  # two matrices
    height: int  # the matrices in a span


@routine
def reserve(job: Any, arena: Arena, one: Lanes, depth: int, count: int) -> Ladder:
    n, z = even(job.n), compose(one, one)
    spans = take(arena, (depth + 1) * (count + 1) * n, n, z)
    return Ladder(spans=spans, scratch=take(arena, 2 * n, n, z), height=count + 1)


@routine
def matrix(job: Any, stack: Grid, k: int) -> Grid:
    """Matrix number k of a stack."""
    return rows_from(stack, k * even(job.n), even(job.n))


@routine
def set_identity(job: Any, out: Grid, factor: Lanes) -> None:
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            out[i, j] = factor if i == j and i < job.n else zero(factor)


@routine
def combine(job: Any, out: Grid, p: Lanes, a: Grid, q: Lanes, b: Grid) -> None:
    """Fill `out`, which may be a or b, with p·a + q·b."""
    for i in range(even(job.n)):
        for j in range(even(job.n)):
            out[i, j] = a[i, j] * p + b[i, j] * q


@routine
def norm(job: Any, a: Grid) -> Lanes:
    """The Frobenius norm."""
    total = abs2(zero(a[0]))
    for i in range(job.n):
        for j in range(job.n):
            total += abs2(a[i, j])
    return sqrt(total)


@routine
def _carry(job: Any, ladder: Ladder, x: Grid, decay: Grid, power: int) -> None:
    """Replace x by E·x, or with `power` 2 by E·x·Eᴴ."""
    size, scratch = even(job.n), matrix(job, ladder.scratch, 0)
    if power == 2:
        congruence(x, decay, x, scratch, size)
    else:
        adjoint(scratch, x, size)
        times_adjoint(x, decay, scratch, size, size, GENERAL)


@routine
def _series(
    job: Any, ladder: Ladder, span: Grid, a: Grid, tau: Lanes, count: int, power: int
) -> None:
    """Fill a span's moments for the times τ, and with `power` 1 its decay too."""
    term, one, bound = matrix(job, ladder.scratch, 1), filled(tau, 1), 1.0
    set_identity(job, term, one)
    for k in range(power - 1, count + 1):
        set_identity(job, matrix(job, span, k), tau / k if k else one)
    for j in range(1, 99):
        bound *= power * REACH / j
        if bound < job.epsilon:
            break
        _carry(job, ladder, term, a, 1)
        for i in range(job.n):
            for k in range(i + 1):
                lower, upper = term[i, k] * (tau / -j), term[k, i] * (tau / -j)
                term[i, k] = lower + conj(upper) if power == 2 else lower
                term[k, i] = upper + conj(lower) if power == 2 else upper
        for k in range(power - 1, count + 1):
            total = matrix(job, span, k)
            combine(job, total, one, total, tau / (j + k) if k else one, term)


@routine
def _double(job: Any, ladder: Ladder, span: Grid, count: int, power: int, lanes: Lanes) -> None:
    """Double a span's time in these lanes."""
    late, one = matrix(job, ladder.scratch, 1), filled(real(span[0]), 1)
    for k in range(count, -1, -1):
        own, binomial = matrix(job, span, k), 1.0
        copy(late, own, even(job.n))
        for i in range(k - 1, 0, -1):
            binomial *= i / (k - i)
            combine(job, late, one, late, one * binomial, matrix(job, span, i))
        _carry(job, ladder, late, span, power if k else 1)
        for i in range(job.n):
            for j in range(job.n):
                new = (own[i, j] + late[i, j]) * math.pow(0.5, k - 1.0) if k else late[i, j]
                own[i, j] = where(lanes, new, own[i, j])


@routine
def _start(
    job: Any, ladder: Ladder, span: Grid, a: Grid, tau: Lanes, count: int, power: int
) -> None:
    for each in range(1, power + 1):
        _series(job, ladder, span, a, tau, count if each == power else 0, each)


@routine
def settle(job: Any, ladder: Ladder, a: Grid, count: int, power: int) -> Lanes:
    """Fill span 0 for all time, with `count` 1 or without moments. Returns where A is stable."""
    span, size = ladder.spans, norm(job, a)
    goal, running = job.epsilon if count else 1.0, all_true(size)
    _start(job, ladder, span, a, REACH / size, count, power)
    for _ in range(MAX_DOUBLINGS):
        size = norm(job, span)
        running &= (size >= goal) & (size < GROWN)
        if not anywhere(running):
            break
        _double(job, ladder, span, count, power, running)
    return size < goal


@routine
def integrate(
    job: Any, ladder: Ladder, out: Grid, a: Grid, t: Lanes, pieces: int, power: int
) -> None:
    """Fill `out` with the weighted integral up to t, and the decay of span 0.

    `pieces` is the address of `schedules.pieces.as_table`.
    """
    header = grid_at(pieces, 0, 0.0)
    rows, depth, count, one = int(header[0]), int(header[1]), int(header[2]), filled(t, 1)
    table = grid_at(pieces + 24, count + 1, 0.0)
    span = matrix(job, ladder.spans, depth * ladder.height)
    shortest = tau = t * math.pow(0.5, 1.0 * depth)
    size = norm(job, a)
    while anywhere(tau * size > REACH):  # An infinite size ends it too, by NaN.
        tau = where(tau * size > REACH, where(size < math.inf, tau * 0.5, math.nan), tau)
    _start(job, ladder, span, a, tau, count, power)
    while anywhere(tau < shortest):
        _double(job, ladder, span, count, power, tau < shortest)
        tau = where(tau < shortest, tau * 2, tau)
    for d in range(depth - 1, -1, -1):
        longer = matrix(job, ladder.spans, d * ladder.height)
        for k in range(count + 1):
            copy(matrix(job, longer, k), matrix(job, span, k), even(job.n))
        _double(job, ladder, longer, count if d else 0, power, all_true(t))
        span = longer
    clear(out, even(job.n), even(job.n))
    for row in range(rows):
        span = matrix(job, ladder.spans, int(table[row, 0]) * ladder.height)
        if row:
            _carry(job, ladder, out, span, power)
        for k in range(1, count + 1):
            combine(job, out, one, out, one * table[row, k], matrix(job, span, k))
