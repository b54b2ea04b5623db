"""The noise model: a variance, or a covariance to whiten by."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import ops
from ..backend.ops import Tensor
from ..utils import numerics
from .batch import Layout, batch_of
from .widening import input_epsilon


class Whitened(NamedTuple):
    """The received y and the channel h as they would be in white noise."""

    y: Tensor  # [..., m]
    h: Tensor  # [..., m, n]
    variance: Tensor  # [...], σ²
    # The last two are None unless the noise came as a covariance S.
    diagonal: Tensor | None = None  # [..., m], of S
    singular: Tensor | None = None  # [...]: whether rounding hides the noise beside an interferer


def variances(values: Tensor, subject: str) -> Tensor:
    """The real part of given variances, with NaN wherever a value cannot be one.

    Where a bad value is known at once, it raises an error that names the `subject`.
    """
    real = ops.real(values)
    ok = ops.usual(real >= (1e3 * ops.abs(ops.imag(values)) if values.dtype.is_complex else 0))
    if (known := ops.checkable(ok)) is not None and not known.all():
        _explain(ops.known(values), subject)
    return ops.keep(ok, real, math.nan)


def _explain(values: Any, subject: str) -> None:
    """Raise an error if a finite value is no variance."""
    if np.any(np.isfinite(values.imag) & (np.abs(values.imag) > 1e-3 * np.abs(values.real))):
        raise ValueError(f"{subject} is a variance and must be real, but got a complex value.")
    if np.any(negative := np.isfinite(values.real) & (values.real < 0)):
        raise ValueError(
            f"{subject} is a variance and must not be negative, but got "
            f"{np.asarray(values.real)[negative].min()!s}. Convert decibels to a linear value "
            "first."
        )


def whiten(y: Tensor, h: Tensor, noise: Tensor) -> Whitened:
    """Whiten y [..., m] and h [..., m, n].

    `noise` is σ² itself if it is real. If it is complex it is a covariance S [..., m, m], and the
    whitening is by S/σ², with σ² the mean variance of the antennas that are not masked.
    """
    if not noise.dtype.is_complex:
        return Whitened(y, h, noise)
    diagonal = variances(ops.diagonal(noise), "The diagonal of `s`")
    variance = _unit(diagonal)
    given = [y[..., None], h, noise, variance]
    fixed = [ops.stop_gradient(x) for x in given]
    *found, singular = ops.rarely(
        _correlations(noise), lambda: _by_factor(*fixed), lambda: _by_weights(*fixed)
    )
    # A covariance that happens to be diagonal still has a gradient off its diagonal.
    if ops.differentiated(given):
        marks = ops.cast(singular, variance.dtype)  # as numbers, which a gradient's inputs must be
        found = ops.with_gradient_of(lambda *x: _by_factor(*x)[:2], [*given, marks], found)
    column, channel = found
    return Whitened(column[..., 0], channel, variance, ops.stop_gradient(diagonal), singular)


def _unit(diagonal: Tensor) -> Tensor:
    """The variance σ² [...] by which S is divided, from its diagonal.

    Times, steps and η are measured against it, and so a masked antenna must have no say in it.
    """
    fixed = ops.stop_gradient(diagonal)
    large, m = fixed > numerics.MASKED, diagonal.shape[-1]

    def with_masks() -> tuple[Tensor, Tensor]:
        least = ops.min(ops.keep(fixed > 0, fixed, math.inf), -1, keepdims=True)
        heard = ~(large & (fixed > numerics.MASKED_RATIO * least))
        count = ops.sum(ops.cast(heard, fixed.dtype), -1, keepdims=True) + ops.zeros_like(fixed)
        count = ops.keep(heard, count, math.inf)
        mean = ops.sum(fixed / count, -1)
        uneven = ops.min(fixed, -1) < numerics.QUIET * input_epsilon(fixed) * mean
        return count, ~(uneven & (mean > numerics.MAX_UNIT) & ops.is_finite(mean))

    def without() -> tuple[Tensor, Tensor]:
        return m * ops.ones_like(fixed), ~large[..., 0]

    count, bounded = ops.rarely(large, with_masks, without)
    return ops.keep(ops.usual(bounded), ops.sum(diagonal / count, -1), numerics.MAX_UNIT)


def _correlations(s: Tensor) -> Tensor:
    """The places [m, m] off the diagonal at which any covariance of a batch is not exactly 0."""
    m = s.shape[-1]
    used = ops.any(ops.not_equal(ops.reshape(s, [-1, m * m]), ops.constant(0, s.dtype)), 0)
    return ops.reshape(used, [m, m]) & ops.off_diagonal(m, ops.boolean)


def _deviations(s: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The roots of S's diagonal and of σ², kept away from 0. S = 0 counts as white."""
    diagonal, noisy = ops.real(ops.diagonal(s)), ops.usual(variance > 0)
    unit, positive = ops.sqrt(ops.keep(noisy, variance, 1)), ops.usual(diagonal > 0)
    least = ops.keep(noisy, unit * numerics.negligible(input_epsilon(s)) ** 0.5, 1)
    own = ops.where(positive, ops.sqrt(ops.keep(positive, diagonal, 1)), least[..., None])
    return own, unit[..., None]


def _by_weights(y: Tensor, h: Tensor, s: Tensor, variance: Tensor) -> list[Tensor]:
    """Whiten y and h by the diagonal of S alone.

    Like `_by_factor`, it returns both and where S is singular, which here is nowhere.
    """
    own, unit = _deviations(s, variance)
    weights = (unit / own)[..., None]
    return [ops.times(y, weights), ops.times(h, weights), ops.zeros_like(variance, ops.boolean)]


def _factor(s: Tensor, marks: Tensor | None) -> tuple[Tensor, Tensor]:
    """Cholesky's factor of a matrix with a unit diagonal, and whether the matrix is singular.

    Interference without noise is a valid, singular covariance, which gets a loading. No other does,
    since that would drown the noise beside a jammer. `marks` is 1 for the singular matrices, if
    they are known already.
    """
    m, epsilon = s.shape[-1], ops.epsilon(s)
    share = numerics.loading(input_epsilon(s), m)

    def loaded(singular: Tensor) -> Tensor:
        loading = ops.cast(singular, ops.real_dtype(s.dtype)) * share
        return ops.cholesky(s + ops.times(ops.eye(m, dtype=s.dtype), loading[..., None, None]))

    if marks is not None:
        return loaded(marks > 0), marks > 0
    plain = ops.cholesky(s)
    singular = ~ops.all(ops.abs2(ops.diagonal(plain)) > epsilon / 2, -1)
    return ops.cond(ops.any(singular), lambda: loaded(singular), lambda: plain), singular


def _by_factor(
    y: Tensor, h: Tensor, s: Tensor, variance: Tensor, marks: Tensor | None = None
) -> list[Tensor]:
    """Whiten y and h by Cholesky's factor of the correlations in S.

    Returns both, with NaN where S is no covariance, and where S is singular.
    """
    identity, inverse = ops.eye(s.shape[-1], dtype=s.dtype), 1 / _deviations(s, variance)[0]
    y, h, _ = _by_weights(y, h, s, variance)
    finite = ops.all(ops.is_finite(ops.real(s)) & ops.is_finite(ops.imag(s)), [-2, -1])
    finite = finite & ops.is_finite(variance)
    s = ops.times(ops.times(ops.keep(finite, s), inverse[..., None]), inverse[..., None, :])
    hermitian = ops.max(ops.abs2(s - ops.adjoint(s)), [-2, -1]) < 1e-6
    factor, singular = _factor(ops.keep(finite, s) * (1 - identity) + identity, marks)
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
    return [*(_solve_lower(factor, x) * nan_if_invalid for x in (y, h)), singular]


def _solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    """Solve factor·z = x for z. A factor that many x share is used once, on all their columns."""
    layout = Layout([*batch_of(factor, 2), 1], [*batch_of(x, 2), ops.dims(x)[-1]])
    columns = ops.swap(layout.fold(ops.swap(x)))
    solved = ops.triangular_solve(layout.fold_channels(factor[..., None, :, :], 2), columns)
    return ops.swap(layout.unfold(ops.swap(solved)))


def limit_quiet_antennas(
    y: Tensor, h: Tensor, variance: Tensor, diagonal: Tensor
) -> tuple[Tensor, Tensor]:
    """The whitened y [C, K, m] and h [C, m, n], with less weight on nearly noiseless antennas.

    `diagonal` [C, m] is that of S.

    Their terms in G would round the other antennas' away. That loses nothing if the quiet antennas
    are most of all, or enough for the streams, or if the others hear almost nothing, as when they
    are masked. So a quiet antenna's SNR is limited by the other SNR that is nearest to 0 dB.
    """
    (m, n), share = h.shape[-2:], numerics.QUIET * input_epsilon(h)
    quiet = diagonal < share * variance[:, None]

    def limit() -> tuple[Tensor, Tensor]:
        """Scale each limited antenna's row down to the most power that it may have."""
        enough = ops.sum(ops.cast(quiet & (diagonal > 0), ops.int32), -1) >= min(n, m // 2 + 1)
        limited = quiet & ~enough[:, None]
        power, noise = map(ops.stop_gradient, (ops.sum(ops.abs2(h), -1), variance[:, None]))
        most = ops.keep(~quiet & (power > 0), ops.maximum(power, noise / power * noise), math.inf)
        most = ops.min(most, -1, keepdims=True) / share
        weights = ops.sqrt(ops.keep(limited & (power > most), most / power, 1))
        return ops.times(y, weights[:, None]), ops.times(h, weights[..., None])

    return ops.rarely(quiet, limit, lambda: (y, h))


def plausible_noise(stated: Tensor, misfit: Tensor, freedom: Tensor) -> Tensor:
    """The noise variance to detect with: the `stated` one, unless a residual refutes it.

    `misfit` is ‖y − Hx‖² for an estimate x, and would have the mean `freedom`·σ². A refuted σ²
    rises to the least that explains it. It goes on towards the measured variance only once that
    rise exceeds the test's own margin, so that nearly all vectors must have refuted it. A decoder
    suffers more from LLRs on two scales than from one wrong scale.
    """
    freedom = ops.maximum(freedom, numerics.LEAST_FREEDOM)
    bound = freedom + numerics.DEVIATIONS * ops.sqrt(freedom) + numerics.SKEW
    least, margin = ops.maximum(misfit / bound, stated), bound / freedom
    rise = ops.clip(ops.sqrt(least / margin) / ops.sqrt(stated), 1, margin)
    return ops.where(least > stated, least * rise, stated)
