"""The noise model: a variance, or a covariance to whiten by."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from . import ops
from .batch import Layout, Shape, batch_of, widens
from .ops import Tensor

T = TypeVar("T")
RowMap = Callable[[Tensor], Tensor]


class Factor(NamedTuple):
    """The Cholesky factor [..., m, m] of S/σ², and [..., 1, 1]: 1, or NaN where there is none."""

    lower: Tensor
    poison: Tensor


class Noise(NamedTuple):
    """σ² [...] and, unless the noise was given as a variance, its covariance S [..., m, m]."""

    variance: Tensor
    covariance: Tensor | None
    factor: Factor | None = None  # kept if one S serves the whole batch

    @classmethod
    def white(cls, variance: Tensor, name: str, dtype: ops.DType) -> "Noise":
        """`name` is the argument that the variance came in, for the error message."""
        return cls(ops.cast(_variances(variance, f"`{name}`"), dtype), None)

    @classmethod
    def coloured(cls, s: Tensor) -> "Noise":
        powers = _variances(ops.diagonal(s), "The diagonal of `s`")
        noise = cls(ops.mean(powers, -1), s)
        if any(size != 1 for size in s.shape[:-2]):
            return noise
        unused = ops.zeros_like(s if s.dtype.is_complex else ops.to_complex(s))
        factor = ops.differentiable_cond(
            _is_correlated(s), noise._factorise, lambda: Factor(unused, unused[..., :1, :1])
        )
        return noise._replace(factor=factor)

    def whiten(self, use: Callable[[RowMap], T], channels: Shape) -> T:
        """Call `use` with the map that whitens the rows of an [..., m, k] tensor by S/σ².

        The cheapest map that is exact for the whole batch is chosen at run time. `use` runs inside
        that branch, so that white noise never copies the channel, whose batch shape is `channels`.
        """
        s = self.covariance
        if s is None:
            return use(lambda x: x)
        powers, correlated = ops.real(ops.diagonal(s)), _is_correlated(s)

        def full() -> T:
            lower, poison = self.factor or self._factorise()
            return use(lambda x: _solve_lower(lower, x) * poison)

        def diagonal() -> T:
            return use(self._by_weights(powers))

        if ops.under_xla() and not widens(batch_of(s, 2), channels):
            # XLA applies the weights for nothing, and runs a product slower inside a branch.
            likely = diagonal()
            return ops.differentiable_cond(correlated, full, lambda: likely)
        white = ops.all(ops.equal(powers, powers[..., :1]))
        return ops.differentiable_cond(
            correlated,
            full,
            lambda: ops.differentiable_cond(white, lambda: use(lambda x: x), diagonal),
        )

    def _divisor(self) -> Tensor:
        return ops.keep(self.variance > 0, self.variance, 1)

    def _relative(self, powers: Tensor) -> Tensor:
        """The diagonal of S/σ², kept away from 0; S = 0 counts as white."""
        relative = ops.keep(self.variance > 0, powers / self._divisor()[..., None], 1)
        return ops.maximum(relative, 100 * ops.epsilon(powers))

    def _by_weights(self, powers: Tensor) -> RowMap:
        weights = ops.rsqrt(self._relative(powers))[..., None]
        return lambda x: ops.times(x, weights)

    def _factorise(self) -> Factor:
        s: Tensor = self.covariance
        m, eps, powers = s.shape[-1], ops.epsilon(s), ops.real(ops.diagonal(s))
        s = s if s.dtype.is_complex else ops.to_complex(s)
        s = ops.times(s, 1 / self._divisor()[..., None, None])
        finite = ops.all(ops.is_finite(ops.abs2(s)), [-2, -1]) & ops.is_finite(self.variance)
        hermitian = ops.max(ops.abs2(s - ops.adjoint(s)), [-2, -1]) < 1e-6
        # Interference without noise is a valid, singular covariance: a few rounding errors'
        # worth of loading keep it positive definite.
        loaded = self._relative(powers) * (1 + 4 * eps * math.sqrt(m))
        off_diagonal = ops.keep(finite, s) * (1 - ops.eye(m, dtype=s.dtype))
        factor = ops.cholesky(off_diagonal + ops.diag(ops.to_complex(loaded)))
        definite = ops.all(ops.real(ops.diagonal(factor)) > 0, -1)
        ops.require(
            ~finite | (hermitian & definite),
            lambda: (
                "`s` must be a covariance, Hermitian and positive semi-definite, but got a "
                "matrix that is not. Build it as a sum of terms a·aᴴ and a variance times the "
                "identity."
            ),
        )
        ok = finite & hermitian & definite
        factor = ops.where(ops.lead(ok, factor), factor, ops.eye(m, dtype=s.dtype))
        return Factor(factor, ops.keep(ok, ops.ones_like(factor[..., :1, :1]), math.nan))


def _is_correlated(s: Tensor) -> Tensor:
    """Whether any entry off a diagonal is not exactly 0. XLA is quickest along the batch first."""
    m = s.shape[-1]
    used = ops.any(ops.not_equal(ops.reshape(s, [-1, m * m]), ops.constant(0, s.dtype)), 0)
    return ops.any(ops.reshape(used, [m, m]) & ~ops.eye(m, dtype=ops.boolean))


def _variances(values: Tensor, subject: str) -> Tensor:
    """The real part, with NaN wherever a value cannot be a variance."""
    real, ok = ops.real(values), True
    if values.dtype.is_complex:
        imag = ops.abs(ops.imag(values))
        ops.require(
            ~(ops.is_finite(imag) & (imag > 1e-3 * ops.abs(real))),
            lambda: f"{subject} is a variance and must be real, but got a complex value.",
        )
        ok = imag <= 1e-3 * ops.abs(real)
    ops.require(
        ~(ops.is_finite(real) & (real < 0)),
        lambda: (
            f"{subject} is a variance and must not be negative, but got "
            f"{ops.known(ops.min(real))!s}. Convert decibels to a linear value first."
        ),
    )
    return ops.keep(ok & (real >= 0), real, math.nan)


def _solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    """factor⁻¹·x, where a factor that many x share is used once, on all their columns."""
    layout = Layout([*batch_of(factor, 2), 1], [*batch_of(x, 2), ops.dims(x)[-1]])
    columns = ops.swap(layout.fold(ops.swap(x)))
    solved = ops.triangular_solve(layout.fold_channels(factor[..., None, :, :], 2), columns)
    return ops.swap(layout.unfold(ops.swap(solved)))
