"""The eigendecomposition A = U·diag(λ)·Uᴴ of a Hermitian matrix, by the same steps in every lane.

Householder reflections make A tridiagonal, and a diagonal of phases makes that real. QL sweeps with
Wilkinson's shift then split off one eigenvalue after the other. The shift is explicit, because an
implicit one needs a search for negligible entries, which would end elsewhere in each lane.

Those steps err by the rounding of the largest eigenvalue, which can exceed the smallest. A graded
matrix therefore takes Jacobi's rotations, which are slower, but find every eigenvalue to its own
precision (Demmel and Veselić, *Jacobi's Method is More Accurate than QR*).
"""

from typing import Any, NamedTuple

from ..simd.lanes import (
    Lanes,
    abs2,
    add_times_conj,
    anywhere,
    compose,
    conj,
    filled,
    maximum,
    real,
    routine,
    sqrt,
    where,
    zero,
)
from ..simd.memory import Arena, Grid, take
from .dense import even

_MAX_SWEEPS = 30  # for one eigenvalue, which takes about 3


class Spectrum(NamedTuple):
    values: Grid  # in no order
    vectors: Grid  # U, with a zero row and column if n is odd
    below: Grid  # the subdiagonal
    rotated: Grid  # row k is eigenvector k of the real tridiagonal matrix
    phases: Grid
    scratch_rows: Grid  # two complex ones
    turned: Grid  # the product of Jacobi's rotations


@routine
def reserve(job: Any, arena: Arena, one: Lanes) -> Spectrum:
    n, z = even(job.n), compose(one, one)
    return Spectrum(
        values=take(arena, 1, n, one),
        vectors=take(arena, n, n, z),
        below=take(arena, 1, n, one),
        rotated=take(arena, n, n, one),
        phases=take(arena, 1, n, z),
        scratch_rows=take(arena, 2, n, z),
        turned=take(arena, n, n, z),
    )


@routine
def _tridiagonalise(job: Any, a: Grid, found: Spectrum) -> None:
    """Reduce the lower triangle of a to a real tridiagonal matrix in `values` and `below`.

    Row i of a is left holding conj(u) of the reflection I − u·uᴴ.
    """
    n, p = job.n, found.scratch_rows
    found.phases[n - 1] = 1
    for i in range(n - 1, 0, -1):
        norm2 = zero(found.values[0])
        for k in range(i):
            norm2 += abs2(a[i, k])
        pivot2, needed = abs2(a[i, i - 1]), norm2 > job.tiny
        norm, pivot = where(needed, sqrt(norm2), 0), sqrt(pivot2)
        phase = where(pivot2 > job.tiny**2, a[i, i - 1] * (1 / pivot), 1)
        a[i, i - 1] += phase * norm
        factor = where(needed, 1 / sqrt(norm2 + pivot * norm), 0)
        found.values[i], found.below[i - 1] = real(a[i, i]), norm
        found.phases[i - 1] = -found.phases[i] * conj(phase)

        for j in range(i):  # p = A·u
            a[i, j] *= factor
            u = conj(a[i, j])
            total = u * real(a[j, j])
            for k in range(j):
                total = add_times_conj(total, a[j, k], a[i, k])
                p[k] = add_times_conj(p[k], u, a[j, k])
            p[j] = total
        half = zero(norm)
        for j in range(i):
            half += real(a[i, j] * p[j]) * 0.5
        for j in range(i):  # A ← A − u·qᴴ − q·uᴴ, with q = p − (uᴴp/2)·u
            u = conj(a[i, j])
            q = p[j] = p[j] - u * half
            for k in range(j + 1):
                a[j, k] = add_times_conj(add_times_conj(a[j, k], -u, p[k]), -q, conj(a[i, k]))
    found.values[0] = real(a[0, 0])


@routine
def _diagonalise(job: Any, found: Spectrum) -> None:
    """Find the eigenvalues and eigenvectors of the tridiagonal matrix by QL sweeps.

    A lane whose subdiagonal entry is negligible already takes rotations by the angle 0.
    """
    n, d, e, z = job.n, found.values, found.below, found.rotated
    for i in range(even(n)):
        for k in range(n):
            z[i, k] = 1.0 if i == k else 0.0
    for top in range(n - 1):
        for _ in range(_MAX_SWEEPS):
            running = abs(e[top]) > job.epsilon / 2
            if not anywhere(running):
                break
            gap, square = (d[top + 1] - d[top]) * 0.5, abs2(e[top])
            root = sqrt(gap * gap + square)
            shift = where(running, d[top] - square / (gap + where(gap < 0, -root, root)), 0)
            p, cos, sin = d[n - 1] - shift, filled(shift, 1), zero(shift)
            for i in range(n - 2, top - 1, -1):
                diagonal, across, upper = d[i] - shift, cos * e[i], cos * p
                radius2 = p * p + abs2(e[i])
                radius, turns = sqrt(radius2), running & (radius2 > job.tiny**2)
                e[i + 1] = where(running, sin * radius, e[i + 1])
                cos, sin = where(turns, p / radius, 1), where(turns, e[i] / radius, 0)
                p = cos * diagonal - sin * across
                d[i + 1] = upper + sin * (cos * across + sin * diagonal) + shift
                for k in range(n):
                    first, second = z[i, k], z[i + 1, k]
                    z[i, k] = add_times_conj(cos * first, -sin, second)
                    z[i + 1, k] = add_times_conj(cos * second, sin, first)
            d[top], e[top] = cos * p + shift, where(running, sin * p, e[top])


@routine
def _reflect_back(job: Any, a: Grid, found: Spectrum) -> None:
    """Fill U with the product of the reflections, the phases and the real eigenvectors."""
    n, v, u = job.n, found.scratch_rows, found.vectors
    for k in range(0, n, 2):
        for j in range(n):
            v[0, j] = found.phases[j] * found.rotated[k, j]
            v[1, j] = found.phases[j] * found.rotated[k + 1, j]
        for i in range(1, n):
            first = second = zero(v[0])
            for j in range(i):
                first = add_times_conj(first, v[0, j], conj(a[i, j]))
                second = add_times_conj(second, v[1, j], conj(a[i, j]))
            for j in range(i):
                v[0, j] = add_times_conj(v[0, j], -first, a[i, j])
                v[1, j] = add_times_conj(v[1, j], -second, a[i, j])
        for j in range(n):
            u[j, k], u[j, k + 1] = v[0, j], v[1, j]
        if n % 2:
            u[n, k] = u[n, k + 1] = 0


@routine
def _rotate(job: Any, a: Grid, u: Grid, p: int, q: int, needed: Lanes) -> None:
    """Apply one of Jacobi's rotations, which zeroes a[p, q] where that is `needed`."""
    entry, first, second = a[p, q], real(a[p, p]), real(a[q, q])
    gap, square = (second - first) * 0.5, abs2(entry)
    root = sqrt(gap * gap + square)
    slope = where(needed, 1 / (gap + where(gap < 0, -root, root)), 0)  # the tangent over |entry|
    cos = 1 / sqrt(1 + abs2(entry * slope))
    sin = entry * (slope * cos)
    for k in range(job.n):
        left, right = u[k, p], u[k, q]
        u[k, p], u[k, q] = add_times_conj(left * cos, -right, sin), right * cos + left * sin
        left, right = a[k, p], a[k, q]
        a[k, p], a[k, q] = add_times_conj(left * cos, -right, sin), right * cos + left * sin
    for k in range(job.n):
        a[p, k], a[q, k] = conj(a[k, p]), conj(a[k, q])
    a[p, p], a[q, q] = first - slope * square, second + slope * square
    a[p, q], a[q, p] = where(needed, 0, entry), where(needed, 0, conj(entry))


@routine
def _jacobi(job: Any, a: Grid, found: Spectrum, graded: Lanes) -> None:
    """Replace the spectrum in the `graded` lanes by that from Jacobi's rotations.

    An entry counts as small beside its own two diagonal entries.
    """
    n, u = job.n, found.turned
    for i in range(n):
        for k in range(n):
            u[i, k] = 1.0 if i == k else 0.0
    for _ in range(_MAX_SWEEPS):
        rotations = 0
        for q in range(1, n):
            for p in range(q):
                small = abs(real(a[p, p]) * real(a[q, q])) * job.epsilon**2 + job.tiny**2
                needed = graded & (abs2(a[p, q]) > small)
                if anywhere(needed):
                    _rotate(job, a, u, p, q, needed)
                    rotations += 1
        if not rotations:
            break
    for k in range(n):
        found.values[k] = where(graded, real(a[k, k]), found.values[k])
        for i in range(n):
            found.vectors[i, k] = where(graded, u[i, k], found.vectors[i, k])


@routine
def decompose(job: Any, matrix: Grid, scratch: Grid, found: Spectrum, graded: Lanes) -> None:
    """Fill `found` with the eigenvalues and eigenvectors of a Hermitian matrix.

    The matrix is scaled to entries of at most 1, so that no square underflows.
    """
    n, largest = job.n, zero(found.values[0])
    for i in range(n):
        for j in range(i + 1):
            largest = maximum(largest, abs2(matrix[i, j]))
    size = where(largest > job.tiny**2, sqrt(largest), job.tiny)
    inverse = 1 / size
    for i in range(n):
        for j in range(i + 1):
            scratch[i, j] = matrix[i, j] * inverse
    _tridiagonalise(job, scratch, found)
    _diagonalise(job, found)
    _reflect_back(job, scratch, found)
    if anywhere(graded):
        for i in range(n):
            for j in range(n):
                scratch[i, j] = matrix[i, j] * inverse
        _jacobi(job, scratch, found, graded)
    for k in range(n):
        found.values[k] *= size
