"""Orthogonal approximate message passing (Ma and Ping), with a divergence-free denoiser.

The published form has one gain and one τ² for all streams, which misleads a decoder as soon as
their powers differ. Here each stream has its own. What the sites share is their variance times
their stream's power, so that one eigendecomposition serves all iterations after the first.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, join, split
from ..core.spectrum import Response, Spectrum
from ..core.system import System
from .messages import CONSTANTS, Cavity, MessagePassing, Sites, solve
from .mixture import Belief

# These are empirical. They are held to a cross-entropy of at most 1.02 times LMMSE's on the 23
# kinds of channel of `python -m benchmarks honesty`, and to the error rates of `ser`.
DAMPING = 0.8  # the share of each new message, against the old one
MAX_DIVERGENCE = 0.9  # the denoiser's mean slope; at 1, its divergence-free form divides by 0
# In the null space of the channel nothing holds the sites' means back, and they would grow until
# rounding falsifies the evidence. They stay within this multiple of the outermost coordinate.
MEAN_LIMIT = 8.0
FIRST_SHARE, LAST_SHARE = 0.8, 0.0  # see `mixture.result`


class OAMP(MessagePassing):
    constants = CONSTANTS | {
        "damping": DAMPING,
        "max_divergence": MAX_DIVERGENCE,
        "mean_limit": MEAN_LIMIT,
        "first_share": FIRST_SHARE,
        "last_share": LAST_SHARE,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet)
        self._on = ops.cast(self._active[..., 0], system.power.dtype)
        self._count = ops.maximum(ops.sum(self._on, -1, keepdims=True), 1)
        self._weight = self._on * ops.rsqrt(self._power)
        self._spectrum = Spectrum(ops.times(system.gram, self._weight * ops.swap(self._weight)))

    def _mean(self, x: Tensor) -> Tensor:
        """[C, K, n, 2] → [C, K, 1], over the streams that are active."""
        return ops.sum(ops.mean(x, -1) * self._on, -1, keepdims=True) / self._count

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        variance = ops.minimum(ops.mean(sites.variance, -1), self._widest / self._power)
        gradient, residual = self._system.residual(join(sites.mean))
        found = solve(self._system.gram, self._noise, gradient, residual, variance)
        r = sites.mean + split(found.r)
        cavity = Cavity(r, found.tau[..., None], found.amplification[..., None], found.evidence)
        return Sites(sites.mean, variance[..., None]), cavity

    def _linear(self, sites: Sites) -> Cavity:
        spectrum, noise = self._spectrum, self._noise[:, None, None]
        v = sites.variance[..., :1, 0] * self._power[..., :1]
        gradient, residual = self._system.residual(join(sites.mean))
        gradient = ops.times(gradient, self._weight)
        inverse, passed = spectrum.filters(noise / v)
        change = spectrum.apply(inverse, gradient)
        gain = ops.maximum(spectrum.diagonal(passed), self._tiny)
        tau = noise * spectrum.diagonal(inverse) / gain / self._power
        volume = spectrum.diagonal(Response(ops.log(v / inverse.value), inverse.value))
        unexplained = residual - ops.sum(ops.real(ops.conj(gradient) * change), -1)
        r = sites.mean + split(ops.times(change, self._weight / gain))
        passed_twice = Response(passed.value * inverse.value, 0 * inverse.value)  # no gradient
        amplification = spectrum.diagonal(passed_twice) / gain / gain / self._power
        evidence = -ops.sum(volume, -1) - unexplained / noise[..., 0]
        return Cavity(r, tau[..., None], amplification[..., None], evidence)

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """`memory` is the root of the error variance that the denoiser predicts."""
        system, tau = self._system, belief.deviation**2
        divergence = ops.minimum(self._mean(variance / tau), MAX_DIVERGENCE)
        mean = (belief.mean - divergence[..., None] * belief.r) / (1 - divergence[..., None])
        limit = MEAN_LIMIT * ops.max(ops.abs(self._alphabet.values))
        mean = ops.clip(mean, -limit, limit)
        predicted = self._mean(tau * self._power[..., None]) * divergence / (1 - divergence)
        deviation = ops.sqrt(predicted + self._tiny)
        if memory is not None:
            mean = sites.mean + DAMPING * (mean - sites.mean)
            deviation = memory + DAMPING * (deviation - memory)
        # Either estimate of the variance can be too hopeful: the measured one by chance, the
        # predicted one after a wrong decision.
        excess = system.residual(join(mean))[1] - system.antennas * self._noise[:, None]
        v = ops.maximum(excess[..., None] / self._count, deviation**2)
        v = ops.clip(v, ops.epsilon(v) * self._noise[:, None, None], self._widest)
        return Sites(mean, (v / self._power)[..., None]), deviation
