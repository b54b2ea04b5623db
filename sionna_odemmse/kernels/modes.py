"""Filters that are a function of a matrix: x = f(A)·b = U·diag(f(λ))·Uᴴ·b.

A flow at the time t, and K steps of Euler's method, RK4 or RKCD, are all of this kind. So a
detector runs its method on the n eigenvalues as scalars, and the number of steps hardly matters.
"""

import math
from typing import Any, NamedTuple

from . import eigen
from .algebra import HERMITIAN, times_adjoint
from .channel import Channel, even
from .eigen import Spectrum
from .lanes import (
    Lanes,
    abs2,
    all_true,
    anywhere,
    maximum,
    minimum,
    routine,
    sqrt,
    where,
    zero,
)
from .linear import Work
from .memory import Arena, Grid, take


class Modes(NamedTuple):
    spectrum: Spectrum
    state: Grid  # f(λ), the method's state for b = 1
    residual: Grid  # 1 − λ·f(λ)
    spare: Grid


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Modes:
    return Modes(
        eigen.reserve(job, arena, one),
        take(arena, 1, job.n, one),
        take(arena, 1, job.n, one),
        take(arena, 1, job.n, one),
    )


@routine
def extremes(job: Any, values: Grid) -> tuple[Lanes, Lanes]:
    low = high = values[0]
    for k in range(1, job.n):
        low, high = minimum(low, values[k]), maximum(high, values[k])
    return low, high


@routine
def moments_and_radius(job: Any, values: Grid) -> tuple[Lanes, Lanes, Lanes]:
    """The eigenvalues' mean and deviation, and the radius of `solvers.bounds.certain` about it.

    The kernel knows the largest eigenvalue, but must take the steps of a method that does not.
    """
    centre = spread = eighth = zero(values[0])
    for k in range(job.n):
        centre += values[k] * (1 / job.n)
    for k in range(job.n):
        spread += abs2(values[k] - centre) * (1 / job.n)
    spread = sqrt(spread + 1e-30)
    inverse = 1 / spread
    for k in range(job.n):
        eighth += abs2(abs2(abs2((values[k] - centre) * inverse)))
    return centre, spread, spread * minimum(sqrt(sqrt(sqrt(eighth))), math.sqrt(job.n - 1))


@routine
def decompose_gram(job: Any, channel: Channel, work: Work, modes: Modes, definite: int) -> None:
    """The flow's modes are those of G, whose eigenvalues only a circuit's errors make negative."""
    eigen.decompose(job, channel.gram, work.spare, modes.spectrum)
    if definite:
        for k in range(job.n):
            modes.spectrum.values[k] = maximum(modes.spectrum.values[k], 0)


@routine
def function_of(job: Any, out: Grid, spare: Grid, vectors: Grid, response: Grid) -> None:
    """out = U·diag(response)·Uᴴ."""
    size = even(job.n)
    for i in range(size):
        for k in range(job.n):
            spare[i, k] = vectors[i, k] * response[k]
    times_adjoint(out, vectors, spare, size, job.n, HERMITIAN)


@routine
def diagonal_entry(job: Any, vectors: Grid, response: Grid, i: int) -> Lanes:
    """Entry (i, i) of U·diag(response)·Uᴴ."""
    total = zero(response[0])
    for k in range(job.n):
        total += abs2(vectors[i, k]) * response[k]
    return total


@routine
def solved(job: Any, work: Work, modes: Modes, threshold: Lanes, metric: Grid) -> Lanes:
    """Where X = f(A) meets the threshold, as in `solvers.problem.solved_by`.

    Row i of the residual counts `metric[i]` times. The residual's diagonal is tested first,
    because it is cheap, and rules out most filters.
    """
    n, vectors, found = job.n, modes.spectrum.vectors, all_true(threshold)
    for j in range(n):
        size = zero(threshold)
        for i in range(n):
            size += abs2(work.filter[j, i]) / metric[i]
        modes.spare[j] = where(
            work.wanted[j] > 0, threshold * metric[j] + job.rounding**2 * size, math.inf
        )
        found &= abs2(diagonal_entry(job, vectors, modes.residual, j)) * metric[j] <= modes.spare[j]
        if not anywhere(found):
            return found
    function_of(job, work.other, work.spare, vectors, modes.residual)
    for j in range(n):
        residual = zero(threshold)
        for i in range(n):
            residual += abs2(work.other[j, i]) * metric[i]
        found &= residual <= modes.spare[j]
    return found
