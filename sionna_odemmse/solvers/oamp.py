"""Orthogonal approximate message passing (Ma and Ping), with a divergence-free denoiser.

The published form has one gain and one τ² for all streams, which misleads a decoder as soon as
their powers differ. Here each stream has its own. What the sites share is their variance times
their stream's power, so that one eigendecomposition serves all iterations after the first.
"""

from ..backend import ops
from ..backend.ops import Tensor
from ..core import cost
from ..core.alphabet import Alphabet, join, split
from ..core.cost import Cost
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
    """OAMP with a gain and a τ² for each stream."""

    constants = CONSTANTS | {
        "damping": DAMPING,
        "max_divergence": MAX_DIVERGENCE,
        "mean_limit": MEAN_LIMIT,
        "first_share": FIRST_SHARE,
        "last_share": LAST_SHARE,
    }

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        super().__init__(system, alphabet)
        self._on = ops.cast(self._active, system.power.dtype)
        self._count = ops.maximum(ops.sum(self._on, -1, keepdims=True), 1)
        self._weight = self._on * ops.rsqrt(self._power)
        self._spectrum = Spectrum(ops.times(system.gram, self._weight * ops.swap(self._weight)))

    @staticmethod
    def cost(n: int, m: int, steps: float, denoiser: float) -> Cost:
        """The cost beside G and b, if the denoiser has this cost for a vector."""
        lmmse, misfit = cost.direct_solve(n), 4 * n * m + 2 * m
        channel = lmmse.per_channel + lmmse.soft_output + 2 * n * n
        channel = channel + (steps > 1) * (cost.eigenvalues(n, vectors=True) + 2 * n * n)
        later = 13 * n * n + 2 * misfit + denoiser + 38 * n
        return Cost(channel, lmmse.per_vector + misfit + denoiser + 20 * n + (steps - 1) * later)

    def _mean(self, x: Tensor) -> Tensor:
        """The mean [C, K, 1] of x [C, K, n, 2] over both axes of the active streams."""
        return ops.sum(ops.mean(x, -1) * self._on, -1, keepdims=True) / self._count

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        system, gradient = self._system, self._system.gradient(join(sites.mean))
        variance = self._limited(ops.mean(sites.variance, -1, keepdims=True), self._noise)
        found = solve(system.gram, self._noise, gradient, variance[..., 0], system.antennas)
        return Sites(sites.mean, variance), found._replace(
            r=sites.mean + split(found.r),
            tau=found.tau[..., None],
            fitted=sites.mean + split(found.fitted),
            amplification=lambda: found.amplification()[..., None],
        )

    def _linear(self, sites: Sites, noise: Tensor) -> Cavity:
        spectrum, noise = self._spectrum, noise[..., None]
        v = sites.variance[..., :1, 0] * self._power[..., :1]
        gradient = ops.times(self._system.gradient(join(sites.mean)), self._weight)
        inverse, passed = spectrum.filters(noise / v)
        change = split(ops.times(spectrum.apply(inverse, gradient), self._weight))
        gain = ops.maximum(spectrum.diagonal(passed), self._tiny)
        tau = noise * spectrum.diagonal(inverse) / gain / self._power
        volume = spectrum.diagonal(Response(ops.log(v / inverse.value), inverse.value))

        def amplification() -> Tensor:
            passed_twice = Response(passed.value * inverse.value, 0 * inverse.value)  # no gradient
            return (spectrum.diagonal(passed_twice) / gain / gain / self._power)[..., None]

        return Cavity(
            r=sites.mean + change / gain[..., None],
            tau=tau[..., None],
            fitted=sites.mean + change,
            freedom=self._system.antennas - ops.sum(gain, -1),
            volume=ops.sum(volume, -1),
            amplification=amplification,
        )

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, noise: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """The next sites, from the divergence-free form of the denoiser, and the next `memory`.

        `memory` is the root of the error variance that the denoiser predicts.
        """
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
        excess = system.misfit(join(mean)) - system.antennas * noise
        v = ops.maximum(excess[..., None] / self._count, deviation**2)
        v = ops.clip(v, ops.epsilon(v) * noise[..., None], self._widest(noise))
        return Sites(mean, (v / self._power)[..., None]), deviation
