"""The way back through X = U·diag(f(λ))·Uᴴ, by the formula of Daleckii and Krein.

It is that of `core.spectrum`, and survives repeated eigenvalues.
"""

from typing import Any

from ..algebra.dense import adjoint, congruence, even, plus_adjoint
from ..algebra.eigen import Spectrum
from ..common.linear import Work
from ..simd.lanes import routine, where
from ..simd.memory import Grid


@routine
def to_modes(job: Any, spectrum: Spectrum, work: Work, out: Grid, filter_up: Grid) -> None:
    """Fill `out` with the Hermitian part of Uᴴ·X̄·U, whose diagonal is the gradient of f(λ)."""
    size = even(job.n)
    plus_adjoint(out, filter_up, 0.5, size)
    adjoint(work.scratch_2, spectrum.vectors, size)
    congruence(out, work.scratch_2, out, work.scratch_1, size)


@routine
def times_differences(job: Any, inner: Grid, values: Grid, f: Grid, slope: Grid) -> None:
    """Multiply the result of `to_modes` by f's divided differences, which gives Uᴴ·Ā·U."""
    share = job.epsilon ** (1 / 3)
    for i in range(job.n):
        for j in range(i):
            gap, change = values[i] - values[j], f[i] - f[j]
            least = share * abs(values[i] + values[j])
            steep = abs(change) > share * abs(f[i])
            apart = (abs(gap) > least + 10 * job.epsilon) | ((abs(gap) > least) & steep)
            divided = where(apart, change / gap, (slope[i] + slope[j]) * 0.5)
            inner[i, j], inner[j, i] = inner[i, j] * divided, inner[j, i] * divided
        inner[i, i] *= slope[i]


@routine
def from_modes(job: Any, spectrum: Spectrum, work: Work, inner: Grid) -> None:
    """Turn Uᴴ·Ā·U into Ā."""
    congruence(inner, spectrum.vectors, inner, work.scratch_1, even(job.n))
