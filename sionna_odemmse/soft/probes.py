"""Soft output measured on a few simulated transmissions, in O(n²) a step.

The probes pass through the same solver as the data, so they see whatever it leaves undone. So
few say little about one stream but much about all together: each measurement is therefore
shrunk towards a model, as far as the scatter between the streams allows (James and Stein).
"""

import numpy as np
from scipy import special

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import System, negligible
from .quality import Quality

COUNT = 16  # half as many would cost a decoder over 0.1 dB on correlated channels


def count(method: str, streams: int) -> int:
    """The probes of the method "fast", or of "probes", which serves any solver at any size."""
    return max(COUNT, 128 // streams) if method == "probes" else COUNT


def _patterns(count: int, size: int, seed: int, like: Tensor) -> Tensor:
    """Pseudo-random rows [count, size] of unit modulus.

    They are fixed, so that the layers stay deterministic.
    """
    phases = np.random.RandomState(seed).random_sample((count, size))  # a stream frozen by NumPy
    return ops.constant(np.exp(2j * np.pi * phases), like.dtype)


def _amplitudes(count: int, system: System) -> Tensor:
    """Amplitudes [count, n] or [C, count, n] of unit mean power, in another order for each stream.

    A solver that is not linear needs probes that vary as its symbols do. A dense QAM about fills a
    disc. Centred on a sure prior, a symbol is mostly small and now and then large, like a Gaussian.
    """
    ranks = np.random.RandomState(3).random_sample((count, system.streams)).argsort(0)
    shapes = (quantiles := (ranks + 0.5) / count), -np.log1p(-quantiles)
    disc, gaussian = (ops.constant(x / x.mean(0), system.power.dtype) for x in shapes)
    if system.prior is None:
        return ops.sqrt(disc)
    sure = ops.minimum((1 - ops.mean(system.prior.variance[:, :1], -1)) ** 2, 1)
    return ops.sqrt(disc + sure * (gaussian - disc))


def transmit(system: System, method: str = "fast") -> tuple[Tensor, Tensor]:
    """The probes' symbols [..., count, n] and their matched-filter outputs [C, count, n]."""
    total = count(method, system.streams)
    symbols = _patterns(total, system.streams, 1, system.gram)
    if method == "probes":
        symbols = ops.times(symbols, _amplitudes(total, system))
    signal = ops.matmul(symbols, system.gram, transpose_b=True)
    noise = ops.conj(_patterns(total, system.antennas, 2, system.gram))
    deviation = ops.sqrt(system.noise + negligible(system.noise) ** 2) * ops.rsqrt(system.scale)
    matched = ops.conj(ops.matmul(noise, system.channel))
    return symbols, signal + ops.times(matched, deviation[:, None, None])


def _mean(x: Tensor, active: Tensor) -> Tensor:
    """The mean [C, 1] of x [C, n] over the active streams."""
    count = ops.sum(ops.cast(active, ops.real(x).dtype), -1, keepdims=True)
    total = ops.sum(ops.keep(active, x), -1, keepdims=True)
    return total / ops.cast(ops.maximum(count, 1), x.dtype)


def _log(x: Tensor) -> Tensor:
    """The logarithm of x ≥ 0, kept finite at 0."""
    return ops.log(x + negligible(x) ** 2)


def _log_mean_bias(samples: int) -> float:
    """The expected logarithm of a mean of unit exponential samples."""
    return float(special.digamma(samples) - np.log(samples))


def _shrink(measured: Tensor, model: Tensor, noise: Tensor | float, active: Tensor) -> Tensor:
    """Estimate a positive quantity by shrinking its measurement towards a model of its shape.

    Both are given as logarithms, and `noise` is the variance of the measured one.
    """
    gap = measured - model
    offset = _mean(gap, active)
    prior = ops.maximum(_mean((gap - offset) ** 2 - noise, active), 0)
    trust = prior / (prior + noise)
    return ops.exp(model + offset + trust * (gap - offset) + trust * noise / 2)


def of_mmse(system: System, symbols: Tensor, x: Tensor, sinr: Tensor) -> Quality:
    """The quality of the MMSE estimate, from its estimates x of the probes' `symbols`.

    Its no_eff is E|x − s|²/E|x|². `sinr` [C, n] is the model.
    """
    error = _log(ops.mean(ops.abs2(x - symbols), 1))
    power = _log(ops.mean(ops.abs2(x), 1))
    # A stream's |x|² is exponential when it is weak, and constant when it is strong.
    random = 1 - (sinr / (1 + sinr)) ** 2
    measured = error - power - _log_mean_bias(COUNT) * (1 - random)
    noise = float(special.polygamma(1, COUNT)) * (1 + random)
    no_eff = _shrink(measured, -_log(sinr), noise, system.active)
    return Quality.of_mmse(ops.keep(system.active, 1 / (no_eff + negligible(no_eff) ** 2)))


def of_any(system: System, symbols: Tensor, x: Tensor, sinr: Tensor) -> Quality:
    """The quality of any linear estimate, from its estimates x of the probes' `symbols`.

    Unlike in `of_mmse`, the gain must be measured as well.
    """
    active, model, count = system.active, Quality.of_mmse(sinr), symbols.shape[-2]
    gain = ops.mean(x * ops.conj(symbols), 1)
    scatter = ops.sum(ops.abs2(x - gain[:, None] * symbols), 1) / (count - 1)
    variance = _shrink(
        _log(scatter) - _log_mean_bias(count - 1),
        _log(model.variance[:, 0]),
        float(special.polygamma(1, count - 1)),
        active,
    )
    tiny = negligible(variance)
    shape = model.gain[:, 0]
    level = _mean(ops.real(gain), active) / (_mean(ops.real(shape), active) + tiny)
    fitted = ops.times(shape, level)
    noise = variance / count
    # In units of the measurement's own variance, so that the streams are comparable.
    prior = ops.maximum(_mean(ops.abs2(gain - fitted) / (noise + tiny**2), active) - 1, 0)
    trust = prior / (prior + 1)
    gain = fitted + ops.times(gain - fitted, trust)
    return Quality(ops.keep(active, gain)[:, None], (variance + trust * noise)[:, None])
