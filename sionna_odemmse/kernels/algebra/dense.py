"""Dense linear algebra on real or complex grids, in tiles of 2 × 2 that stay in registers.

All sizes are even. Every product is of the form A·Bᴴ, so that both factors are read along rows.
"""

from typing import Any

from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    all_true,
    conj,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Grid

# What is known of a product: nothing; that it is Hermitian; that both factors are also upper
# triangular.
GENERAL, HERMITIAN, TRIANGULAR = 0, 1, 2


@routine
def even(size: int) -> int:
    """The size, rounded up to an even number."""
    return size + size % 2


@routine
def tile(a: Grid, i: int, b: Grid, j: int, start: int, stop: int) -> tuple[Any, Any, Any, Any]:
    """Rows i and i + 1 of a times rows j and j + 1 of b, conjugated, over a range of columns."""
    s00 = s01 = s10 = s11 = zero(a[0] + b[0])
    for k in range(start, stop):
        a0, a1, b0, b1 = a[i, k], a[i + 1, k], b[j, k], b[j + 1, k]
        s00, s01 = add_times_conj(s00, a0, b0), add_times_conj(s01, a0, b1)
        s10, s11 = add_times_conj(s10, a1, b0), add_times_conj(s11, a1, b1)
    return s00, s01, s10, s11


@routine
def times_adjoint(out: Grid, a: Grid, b: Grid, size: int, depth: int, form: int) -> None:
    """Fill `out` with the product a·bᴴ, for a and b [size, depth]."""
    for i in range(0, size, 2):
        for j in range(0, size if form == GENERAL else i + 2, 2):
            s00, s01, s10, s11 = tile(a, i, b, j, i if form == TRIANGULAR else 0, depth)
            out[i, j], out[i, j + 1], out[i + 1, j], out[i + 1, j + 1] = s00, s01, s10, s11
            if form != GENERAL:
                out[j, i], out[j + 1, i + 1] = conj(s00), conj(s11)
                out[j + 1, i], out[j, i + 1] = conj(s01), conj(s10)
                out[i + 1, j] = s10
        if form != GENERAL:
            out[i, i], out[i + 1, i + 1] = real(out[i, i]), real(out[i + 1, i + 1])


@routine
def times_conj(out: Grid, a: Grid, vector: Grid, size: int, depth: int) -> None:
    """Fill `out` with the product a·conj(vector), for a [size, depth]."""
    for i in range(0, size, 2):
        s00 = s01 = s10 = s11 = zero(a[0])
        for k in range(0, depth, 2):
            v0, v1 = vector[k], vector[k + 1]
            s00, s01 = add_times_conj(s00, a[i, k], v0), add_times_conj(s01, a[i, k + 1], v1)
            s10 = add_times_conj(s10, a[i + 1, k], v0)
            s11 = add_times_conj(s11, a[i + 1, k + 1], v1)
        out[i], out[i + 1] = s00 + s01, s10 + s11


@routine
def adjoint(out: Grid, a: Grid, size: int) -> None:
    """Fill `out` with the conjugate transpose of a."""
    for i in range(size):
        for j in range(size):
            out[i, j] = conj(a[j, i])


@routine
def plus_adjoint(out: Grid, a: Grid, factor: Any, size: int) -> None:
    """Fill `out`, which may be a itself, with factor·(a + aᴴ)."""
    for i in range(size):
        for j in range(i + 1):
            entry = (a[i, j] + conj(a[j, i])) * factor
            out[i, j], out[j, i] = entry, conj(entry)


@routine
def congruence(out: Grid, t: Grid, a: Grid, scratch: Grid, size: int) -> None:
    """Fill `out`, which may be a itself, with t·a·tᴴ for a Hermitian a."""
    times_adjoint(scratch, t, a, size, size, GENERAL)
    times_adjoint(out, scratch, t, size, size, HERMITIAN)


@routine
def clear(grid: Grid, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            grid[i, j] = 0


@routine
def copy(out: Grid, a: Grid, size: int) -> None:
    for i in range(size):
        for j in range(size):
            out[i, j] = a[i, j]


@routine
def substitute(z: Grid, i: int, lower: Grid, pivots: Grid, start: int, stop: int) -> None:
    """Multiply rows i and i + 1 of z, which are 0 before column `start`, by L⁻ᴴ.

    L is the strict lower triangle of `lower`, with the reciprocals of `pivots` on its diagonal.
    """
    for j in range(start, stop, 2):
        s00, s01, s10, s11 = tile(z, i, lower, j, start, j)
        z00, z10 = (z[i, j] - s00) * pivots[j], (z[i + 1, j] - s10) * pivots[j]
        z[i, j], z[i + 1, j] = z00, z10
        below, pivot = lower[j + 1, j], pivots[j + 1]
        z[i, j + 1] = (z[i, j + 1] - add_times_conj(s01, z00, below)) * pivot
        z[i + 1, j + 1] = (z[i + 1, j + 1] - add_times_conj(s11, z10, below)) * pivot


@routine
def cholesky(a: Grid, pivots: Grid, size: int) -> Lanes:
    """Turn the lower triangle of a into the L of `substitute`. Returns where a is definite."""
    definite = all_true(pivots[0])
    for i in range(0, size, 2):
        substitute(a, i, a, pivots, 0, i)
        s00, _, s10, s11 = tile(a, i, a, i, 0, i)
        first = real(a[i, i] - s00)
        pivots[i] = 1 / sqrt(where(first > 0, first, 1))
        a[i + 1, i] = (a[i + 1, i] - s10) * pivots[i]
        second = real(a[i + 1, i + 1] - s11) - abs2(a[i + 1, i])
        pivots[i + 1] = 1 / sqrt(where(second > 0, second, 1))
        definite &= (first > 0) & (second > 0)
    return definite


@routine
def invert(x: Grid, lower: Grid, z: Grid, pivots: Grid, size: int) -> Lanes:
    """Fill x with the inverse z·zᴴ of the matrix in `lower`, and z with L⁻ᴴ.

    x may be `lower` itself. Returns where the matrix is definite.
    """
    definite = cholesky(lower, pivots, size)
    for i in range(0, size, 2):
        for j in range(size):
            z[i, j] = z[i + 1, j] = 0
        z[i, i] = z[i + 1, i + 1] = 1
        substitute(z, i, lower, pivots, i, size)
    times_adjoint(x, z, z, size, size, TRIANGULAR)
    return definite
