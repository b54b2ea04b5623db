"""Filters that are a function of a matrix: x = f(A)·b = U·diag(f(λ))·Uᴴ·b.

A flow at the time t, and K steps of Euler's method, RK4 or RKCD, are all of this kind. So a
detector runs its method on the n eigenvalues as scalars, and the number of steps hardly matters.
"""

import math
from typing import Any, NamedTuple

from ..algebra import eigen
from ..algebra.dense import HERMITIAN, even, times_adjoint
from ..algebra.eigen import Spectrum
from ..simd.lanes import (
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
from ..simd.memory import Arena, Grid, take
from ..stages.channel import Channel
from ..stages.precision import is_graded
from .linear import Work


class Modes(NamedTuple):
    spectrum: Spectrum
    state: Grid  # f(λ), the method's state for b = 1
    residual: Grid  # 1 − λ·f(λ)
    scratch: Grid  # a real row, which any routine may overwrite


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Modes:
    return Modes(
        spectrum=eigen.reserve(job, arena, one),
        state=take(arena, 1, job.n, one),
        residual=take(arena, 1, job.n, one),
        scratch=take(arena, 1, job.n, one),
    )


@routine
def extremes(job: Any, values: Grid) -> tuple[Lanes, Lanes]:
    """The least and the largest of the first n values."""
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
    """Fill the spectrum with that of G, whose modes are the flow's.

    Only a circuit's errors make an eigenvalue negative, and then G is not `definite`.
    """
    eigen.decompose(job, channel.gram, work.scratch_1, modes.spectrum, is_graded(job, channel))
    if definite:
        for k in range(job.n):
            modes.spectrum.values[k] = maximum(modes.spectrum.values[k], 0)


@routine
def uncertainty(job: Any, channel: Channel, spectrum: Spectrum, found: Grid) -> None:
    """Fill `found` with how far rounding can move each eigenvalue of G, as in `core.spectrum`."""
    graded, strongest = is_graded(job, channel), maximum(extremes(job, channel.power)[1], 0)
    factor = maximum(extremes(job, spectrum.values)[1] * 0.25, 1)
    for k in range(job.n):
        level = where(graded, 0, strongest)
        for i in range(job.n * anywhere(graded)):
            level += where(graded, abs2(spectrum.vectors[i, k]) * maximum(channel.power[i], 0), 0)
        found[k] = (job.rounding * level + job.negligible) * factor


@routine
def function_of(job: Any, out: Grid, scratch: Grid, vectors: Grid, response: Grid) -> None:
    """Fill `out` with the matrix U·diag(response)·Uᴴ."""
    size = even(job.n)
    for i in range(size):
        for k in range(job.n):
            scratch[i, k] = vectors[i, k] * response[k]
    times_adjoint(out, vectors, scratch, size, job.n, HERMITIAN)


@routine
def diagonal_entry(job: Any, vectors: Grid, response: Grid, i: int) -> Lanes:
    """Entry (i, i) of U·diag(response)·Uᴴ."""
    total = zero(response[0])
    for k in range(job.n):
        total += abs2(vectors[i, k]) * response[k]
    return total


@routine
def solved(job: Any, work: Work, modes: Modes, threshold: Lanes, metric: Grid) -> Lanes:
    """The lanes in which X = f(A) meets the threshold, as in `solvers.problem.solved_by`.

    Row i of the residual counts `metric[i]` times. The residual's diagonal is tested first,
    because it is cheap, and rules out most filters.
    """
    n, vectors, found = job.n, modes.spectrum.vectors, all_true(threshold)
    allowed, residuals = modes.scratch, work.scratch_2
    for j in range(n):
        size = zero(threshold)
        for i in range(n):
            size += abs2(work.filter[j, i]) / metric[i]
        bound = threshold * metric[j] + job.rounding**2 * size
        allowed[j] = where(work.wanted[j] > 0, bound, math.inf)
        found &= abs2(diagonal_entry(job, vectors, modes.residual, j)) * metric[j] <= allowed[j]
        if not anywhere(found):
            return found
    function_of(job, residuals, work.scratch_1, vectors, modes.residual)
    for j in range(n):
        residual = zero(threshold)
        for i in range(n):
            residual += abs2(residuals[j, i]) * metric[i]
        found &= residual <= allowed[j]
    return found
