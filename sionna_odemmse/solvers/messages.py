"""What OAMP and expectation propagation share.

Each iteration stands in for the constellation by a Gaussian for every real dimension, its site.
The linear MMSE step for those sites gives r, the symbols plus noise of variance τ². A denoiser that
knows the constellation turns r into a belief, and the two methods make new sites of that.
"""

from typing import ClassVar, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet
from ..core.system import System, negligible, raised
from . import mixture
from .mixture import Belief, Result

# Where σ² was raised against rounding, the added noise is taken out of τ² again. That correction is
# of first order only, so it must leave this share of τ². It is a guard, not a fit.
LEAST_NOISE_SHARE = 0.01
CONSTANTS = mixture.CONSTANTS | {"least_noise_share": LEAST_NOISE_SHARE}


class Sites(NamedTuple):
    """Each [C, K, n, 2]."""

    mean: Tensor
    variance: Tensor


class Cavity(NamedTuple):
    """What the linear step finds."""

    r: Tensor
    tau: Tensor
    amplification: Tensor  # the part of τ² that is noise, over σ²
    evidence: Tensor  # [C, K]: ln p(y) if the sites were true, less a constant


class State(NamedTuple):
    sites: Sites  # of the next iteration
    memory: Tensor  # the method's own
    first: Belief
    mixed: Belief
    last: Belief
    evidence: Tensor  # [C, K], the logarithm of its sum over the iterations
    moved: Tensor


def solve(
    gram: Tensor, noise: Tensor, gradient: Tensor, residual: Tensor, variance: Tensor
) -> Cavity:
    """The linear step by Cholesky's method, in real or complex form; its r is less the sites' mean.

    `gradient` [C, K, n] and `residual` are those of that mean, and `variance` is [C, K or 1, n].
    """
    deviation, sigma2 = ops.sqrt(variance), noise[:, None, None]

    def like_gram(x: Tensor) -> Tensor:
        return ops.cast(x, gram.dtype)

    scaled = gram[:, None] * like_gram(deviation[..., None] * deviation[..., None, :])
    identity = ops.eye(gram.shape[-1], dtype=gram.dtype)
    factor = ops.cholesky(scaled + like_gram(sigma2[..., None]) * identity)
    root = ops.triangular_solve(factor, identity)
    half = ops.matmul(root, (gradient * like_gram(deviation))[..., None])
    inverse = ops.matmul(root, root, adjoint_a=True)
    error = sigma2 * ops.real(ops.diagonal(inverse))
    # The gain is 1 − error, which cancels for a weak stream or a narrow site.
    gain = ops.where(error < 0.5, 1 - error, ops.sum(ops.real(inverse * ops.conj(scaled)), -1))
    # It is at least the matched filter's, which rounding must not undercut.
    power = ops.real(ops.diagonal(scaled))
    least = power / (ops.sum(power, -1, keepdims=True) + sigma2)
    gain = ops.maximum(gain, ops.stop_gradient(least / 2) + negligible(gain))
    change = ops.matmul(root, half, adjoint_a=True)[..., 0] * like_gram(deviation / gain)
    volume = ops.sum(ops.log(ops.real(ops.diagonal(factor))), -1) * (1 + gram.dtype.is_complex)
    unexplained = residual - ops.sum(ops.abs2(half[..., 0]), -1)
    leak = sigma2 * ops.sum(ops.abs2(inverse) * (1 - ops.real(identity)), -1)
    amplification = variance * (error / sigma2 - leak / gain) / gain
    evidence = -volume - unexplained / noise[:, None]
    return Cavity(change, variance * error / gain, amplification, evidence)


class MessagePassing:
    """A subclass provides `constants`, `_begin`, `_linear` and `_update`."""

    constants: ClassVar[dict[str, float]]  # by the names under which its kernel reads them

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        self._system, self._alphabet, self._tiny = system, alphabet, negligible(system.noise)
        uniform = ops.zeros_like(system.power[:, None, :, None]) + ops.zeros(
            [alphabet.bits], system.power.dtype
        )
        self._prior = alphabet.prior(uniform) if system.prior is None else system.prior
        self._active = system.active[:, None, :, None]
        # σ², and the largest product of a site's variance and its power, at which rounding cannot
        # make the linear step singular.
        self._noise = raised(system.noise, system.rounding * ops.max(system.power, -1) + self._tiny)
        self._added = (self._noise - system.noise)[:, None, None, None]
        self._widest = ops.stop_gradient(self._noise / system.rounding)[:, None, None]
        self._power = ops.keep(system.active, system.power, 1)[:, None, :]

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        """The sites to use in place of the prior's, [C, K or 1, n, 2], and their linear step."""
        raise NotImplementedError

    def _linear(self, sites: Sites) -> Cavity:
        raise NotImplementedError

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """The next sites and `memory`, from the posterior's mean and `variance`."""
        raise NotImplementedError

    def _denoise(self, sites: Sites, cavity: Cavity) -> tuple[Belief, Tensor, Tensor]:
        """The belief, the posterior's variance, and the evidence with the true constellation."""
        r = ops.where(self._active, cavity.r, ops.zeros_like(cavity.r))
        tau = cavity.tau - self._added * ops.stop_gradient(cavity.amplification)
        tau = ops.maximum(tau, LEAST_NOISE_SHARE * cavity.tau)
        tau = ops.clip(tau, ops.epsilon(r) ** 2, 1 / self._tiny) + ops.zeros_like(r)
        tau = ops.where(self._active, tau, 1 / self._tiny)
        logits = self._alphabet.likelihood(r, tau)
        total = ops.logsumexp(logits + self._prior.logits, -1, keepdims=True)
        mean, variance = self._alphabet.moments(logits + self._prior.logits)
        width = tau + sites.variance
        site = ops.log(tau / width) / 2 - (r - sites.mean) ** 2 / width
        gained = ops.sum(total, [-2, -1]) - ops.sum(site, -1)
        evidence = cavity.evidence + ops.sum(gained * ops.cast(self._active[..., 0], r.dtype), -1)
        return Belief(r, ops.sqrt(tau), mean, logits - total), variance, evidence

    def start(self) -> State:
        """The state after the first iteration, which is linear MMSE detection with the prior."""
        sites, cavity = self._begin(Sites(self._prior.mean, self._prior.variance))
        belief, variance, evidence = self._denoise(sites, cavity)
        moved = belief.mean - sites.mean
        sites, memory = self._update(sites, belief, variance, None)
        return State(sites, memory, belief, belief, belief, evidence, moved)

    def step(self, k: Tensor, state: State) -> State:
        belief, variance, evidence = self._denoise(state.sites, self._linear(state.sites))
        return State(
            *self._update(state.sites, belief, variance, state.memory),
            state.first,
            mixture.blend(state.mixed, belief, evidence - state.evidence),
            belief,
            ops.logsumexp(ops.stack([evidence, state.evidence]), 0),
            belief.mean - state.last.mean,
        )

    def result(self, state: State) -> Result:
        beliefs = state.first, state.mixed, state.last
        shares = self.constants["first_share"], self.constants["last_share"]
        return mixture.result(self._system, *shares, *beliefs, state.moved)
