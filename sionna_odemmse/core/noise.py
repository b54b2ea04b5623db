"""The noise model: a variance, or a covariance to whiten by."""

import math

from ..backend import ops
from ..backend.ops import Tensor
from .batch import Layout, batch_of


def variances(values: Tensor, subject: str) -> Tensor:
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


def whiten(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """y [..., m] and h [..., m, n] as they would be in white noise, and its variance σ² [...].

    `noise` is σ² itself if it is real. If it is complex it is a covariance S [..., m, m], and the
    whitening is by S/σ², with σ² the mean of its diagonal.
    """
    if not noise.dtype.is_complex:
        return y, h, noise
    variance = ops.mean(variances(ops.diagonal(noise), "The diagonal of `s`"), -1)
    given = [y[..., None], h, noise, variance]
    fixed = [ops.stop_gradient(x) for x in given]
    found = ops.cond(_is_correlated(noise), lambda: _by_factor(*fixed), lambda: _by_weights(*fixed))
    # A covariance that happens to be diagonal still has a gradient off its diagonal.
    column, channel = ops.with_gradient_of(_by_factor, given, found)
    return column[..., 0], channel, variance


def _is_correlated(s: Tensor) -> Tensor:
    """Whether any entry off a diagonal is not exactly 0."""
    m = s.shape[-1]
    used = ops.any(ops.not_equal(ops.reshape(s, [-1, m * m]), ops.constant(0, s.dtype)), 0)
    return ops.any(ops.reshape(used, [m, m]) & ~ops.eye(m, dtype=ops.boolean))


def _relative_powers(s: Tensor, variance: Tensor) -> Tensor:
    """The diagonal of S/σ², kept away from 0; S = 0 counts as white."""
    relative = ops.real(ops.diagonal(s)) / ops.keep(variance > 0, variance, 1)[..., None]
    return ops.maximum(ops.keep(variance > 0, relative, 1), 100 * ops.epsilon(s))


def _by_weights(y: Tensor, h: Tensor, s: Tensor, variance: Tensor) -> list[Tensor]:
    weights = ops.rsqrt(_relative_powers(s, variance))[..., None]
    return [ops.times(y, weights), ops.times(h, weights)]


def _by_factor(y: Tensor, h: Tensor, s: Tensor, variance: Tensor) -> list[Tensor]:
    """The result is NaN where S has no Cholesky factor."""
    m = s.shape[-1]
    identity = ops.eye(m, dtype=s.dtype)
    # Interference without noise is a valid, singular covariance: a few rounding errors' worth of
    # loading keep it positive definite.
    loaded = _relative_powers(s, variance) * (1 + 4 * ops.epsilon(s) * math.sqrt(m))
    s = ops.times(s, 1 / ops.keep(variance > 0, variance, 1)[..., None, None])
    finite = ops.all(ops.is_finite(ops.abs2(s)), [-2, -1]) & ops.is_finite(variance)
    hermitian = ops.max(ops.abs2(s - ops.adjoint(s)), [-2, -1]) < 1e-6
    factor = ops.cholesky(ops.keep(finite, s) * (1 - identity) + ops.diag(ops.to_complex(loaded)))
    definite = ops.all(ops.real(ops.diagonal(factor)) > 0, -1)
    ops.require(
        ~finite | (hermitian & definite),
        lambda: (
            "`s` must be a covariance, Hermitian and positive semi-definite, but got a matrix "
            "that is not. Build it as a sum of terms a·aᴴ and a variance times the identity."
        ),
    )
    ok = finite & hermitian & definite
    factor = ops.where(ops.lead(ok, factor), factor, identity)
    nan_if_invalid = ops.keep(ok, ops.ones_like(factor[..., :1, :1]), math.nan)
    return [_solve_lower(factor, x) * nan_if_invalid for x in (y, h)]


def _solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    """factor⁻¹·x, where a factor that many x share is used once, on all their columns."""
    layout = Layout([*batch_of(factor, 2), 1], [*batch_of(x, 2), ops.dims(x)[-1]])
    columns = ops.swap(layout.fold(ops.swap(x)))
    solved = ops.triangular_solve(layout.fold_channels(factor[..., None, :, :], 2), columns)
    return ops.swap(layout.unfold(ops.swap(solved)))
