"""The iteration that OAMP and expectation propagation share.

Each iteration stands in for the constellation by a Gaussian for every real dimension, its site.
The linear MMSE step for those sites gives r, the symbols plus noise of variance τ². A denoiser that
knows the constellation turns r into a belief, and the two methods make new sites of that.

A real receiver's σ² is often too low. Once the residual of a linear step refutes it, the measured
variance takes its place for that vector.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core.alphabet import Alphabet, join, points_first
from ..core.noise import plausible_noise
from ..core.system import System, negligible, raised
from . import mixture
from .mixture import Belief, Result

# Where σ² was raised against rounding, the added noise is taken out of τ² again. That correction is
# of first order only, so it must leave this share of τ². It is a guard, not a fit.
LEAST_NOISE_SHARE = 0.01
CONSTANTS = mixture.CONSTANTS | {"least_noise_share": LEAST_NOISE_SHARE}


class Sites(NamedTuple):
    """The Gaussians that stand in for the constellation, by mean and variance [C, K, n, 2]."""

    mean: Tensor
    variance: Tensor


class Cavity(NamedTuple):
    """The result of a linear step: r, which is the symbols plus noise of variance τ²."""

    r: Tensor
    tau: Tensor
    fitted: Tensor  # the mean of the symbols if the sites were true
    freedom: Tensor  # [C, K or 1]: the mean of ‖y − H·fitted‖²/σ² if they were
    volume: Tensor  # [C, K or 1]: ln det(G·V + σ²I), for the sites' variances V
    amplification: Callable[[], Tensor]  # finds the part of τ² that is noise, over σ²


class State(NamedTuple):
    sites: Sites  # of the next iteration
    memory: Tensor  # OAMP's predicted error; EP does not use it
    noise: Tensor  # [C, K], σ² as far as the residuals bear it out
    first: Belief
    mixed: Belief
    last: Belief
    evidence: Tensor  # [C, K], the logarithm of its sum over the iterations
    moved: Tensor  # the change of the posterior mean in the last iteration


def _by_cholesky(gram: Tensor, ridge: Tensor, column: Tensor) -> list[Tensor]:
    """The results that `ops.as_solve` describes, for a definite G + diag(ridge)."""
    factor = ops.cholesky(gram + ops.cast(ops.diag(ridge), gram.dtype))
    root = ops.triangular_solve(factor, ops.eye(gram.shape[-1], dtype=gram.dtype))
    inverse = ops.matmul(root, root, adjoint_a=True)
    own, gain = ops.real(ops.diagonal(inverse)), ops.sum(ops.real(inverse * ops.conj(gram)), -1)
    solution = ops.matmul(root, ops.matmul(root, column), adjoint_a=True)
    volume = 2 * ops.sum(ops.log(ops.real(ops.diagonal(factor))), -1)
    return [inverse, own, gain, solution, volume]


def solve(gram: Tensor, noise: Tensor, gradient: Tensor, variance: Tensor, antennas: int) -> Cavity:
    """Take the linear step by Cholesky's method, in real or complex form.

    The result's `r` and `fitted` lack the sites' mean. `gradient` [C, K, n] is that of the mean.
    `noise` is [C, K or 1], and `variance` [C, K or 1, n].
    """
    gram, sigma2 = gram[:, None], noise[..., None]
    ridge, share = sigma2 / variance, 1 if gram.dtype.is_complex else 0.5  # of a stream in an entry
    column = gradient[..., None]
    inverse, own, gain, solution, volume = ops.as_solve(_by_cholesky, gram, ridge, column)
    error, fitted = ridge * own, solution[..., 0]
    # The gain is 1 − error, which cancels for a weak stream or a narrow site.
    gain = ops.where(error < 0.5, 1 - error, gain)
    # It is at least the matched filter's, which rounding must not undercut.
    power = ops.stop_gradient(ops.real(ops.diagonal(gram))) / ops.stop_gradient(ridge)
    gain = ops.maximum(gain, power / (2 * ops.sum(power, -1, keepdims=True) + 2) + negligible(gain))
    per_gain = ops.reciprocal(gain)

    def amplification() -> Tensor:
        others = ops.off_diagonal(gram.shape[-1], noise.dtype) * ridge[..., None, :]
        size = ops.abs(ops.stop_gradient(inverse))
        return (own - ops.sum(size * others * size, -1) * per_gain) * per_gain

    return Cavity(
        r=fitted * ops.cast(per_gain, fitted.dtype),
        tau=sigma2 * own * per_gain,
        fitted=fitted,
        freedom=antennas - ops.sum(gain, -1) * share,
        volume=(volume + ops.sum(ops.log(variance), -1)) * share,
        amplification=amplification,
    )


class MessagePassing:
    """The base of the detectors that alternate a linear step and a denoiser.

    A subclass provides `constants`, `_begin`, `_linear` and `_update`.
    """

    constants: ClassVar[dict[str, float]]  # by the names under which its kernel reads them

    def __init__(self, system: System, alphabet: Alphabet) -> None:
        self._system, self._alphabet, self._tiny = system, alphabet, negligible(system.noise)
        self._prior = system.prior_or_uniform(alphabet)
        self._prior_logits = None if system.prior is None else points_first(system.prior.logits)
        self._active = ops.usual(system.active[:, None])
        # With this σ², rounding cannot make the linear step singular for sites of unit variance.
        least = system.rounding * system.reference_power + self._tiny
        self._noise = raised(system.noise, least)[:, None]
        self._added = ops.stop_gradient(self._noise - system.noise[:, None])[..., None, None]
        self._is_raised = self._added > 0
        self._power = ops.keep(system.active, system.power, 1)[:, None, :]

    def _widest(self, noise: Tensor) -> Tensor:
        """The product [C, K or 1, 1] of a site's variance and power that is safe anywhere."""
        return ops.stop_gradient(noise / self._system.rounding)[..., None]

    def _limited(self, variance: Tensor, noise: Tensor) -> Tensor:
        """The sites' variances [C, K or 1, n, 2 or 1], capped so that the step is not singular."""
        return ops.minimum(variance, ops.maximum(self._widest(noise) / self._power, 1)[..., None])

    def _begin(self, sites: Sites) -> tuple[Sites, Cavity]:
        """The sites to use in place of the prior's, [C, K or 1, n, 2], and their linear step."""
        raise NotImplementedError

    def _linear(self, sites: Sites, noise: Tensor) -> Cavity:
        """The linear step for these sites and the noise variance σ² [C, K or 1]."""
        raise NotImplementedError

    def _update(
        self, sites: Sites, belief: Belief, variance: Tensor, noise: Tensor, memory: Tensor | None
    ) -> tuple[Sites, Tensor]:
        """The next sites and `memory`, from the posterior's mean and `variance`."""
        raise NotImplementedError

    def _weigh(self, sites: Sites, cavity: Cavity, used: Tensor) -> tuple[Tensor, Tensor]:
        """The σ² that a step's residual bears out, and ln p(y) less a constant, given the sites."""
        system, misfit = self._system, self._system.misfit(join(cavity.fitted))
        noise = ops.maximum(used, plausible_noise(self._noise, misfit, cavity.freedom))
        moved = ops.sum((cavity.fitted - sites.mean) ** 2 / sites.variance, [-2, -1])
        volume = cavity.volume + (system.antennas - system.streams) * ops.log(used / self._noise)
        return noise, -volume - cavity.freedom * ops.log(noise / used) - misfit / noise - moved

    def _denoise(
        self, sites: Sites, cavity: Cavity, used: Tensor
    ) -> tuple[Belief, Tensor, Tensor, Tensor]:
        """Apply the constellation to a linear step, which has `used` a σ² that may prove too low.

        Returns the belief, the posterior's variance, the σ² that the residual bears out, and the
        evidence with the true constellation.
        """
        noise, evidence = self._weigh(sites, cavity, used)
        r = ops.keep(self._active, cavity.r)
        passed = ops.rarely(
            self._is_raised, cavity.amplification, lambda: ops.zeros_like(cavity.tau)
        )
        tau = cavity.tau - self._added * ops.stop_gradient(passed)
        tau = ops.maximum(tau, LEAST_NOISE_SHARE * cavity.tau)
        tau = tau + cavity.tau * (noise / used - 1)[..., None, None]
        tau = ops.broadcast_to(ops.clip(tau, ops.epsilon(r) ** 2, 1 / self._tiny), ops.dims(r))
        tau = ops.keep(self._active, tau, 1 / self._tiny)
        mean, variance, total, logits = self._alphabet.denoise(r, tau, self._prior_logits)
        width = tau + sites.variance
        site = ops.log(tau / width) / 2 - (r - sites.mean) ** 2 / width
        gained = ops.sum(total, -1) - ops.sum(site, -1)
        evidence = evidence + ops.sum(ops.keep(self._active, gained), -1)
        return Belief(r, ops.sqrt(tau), mean, logits - total), variance, noise, evidence

    def start(self) -> State:
        """The state after the first iteration, which is linear MMSE detection with the prior."""
        sites, cavity = self._begin(Sites(self._prior.mean, self._prior.variance))
        belief, variance, noise, evidence = self._denoise(sites, cavity, self._noise)
        moved = belief.mean - sites.mean
        sites, memory = self._update(sites, belief, variance, noise, None)
        return State(sites, memory, noise, belief, belief, belief, evidence, moved)

    def step(self, k: Tensor, state: State) -> State:
        """The state after one more iteration."""
        cavity = self._linear(state.sites, state.noise)
        belief, variance, noise, evidence = self._denoise(state.sites, cavity, state.noise)
        # Sites that were found with too low a σ² are too narrow by the same factor.
        mean, narrow = state.sites
        wider = narrow * (noise / state.noise)[..., None, None]
        sites = Sites(mean, ops.maximum(narrow, ops.minimum(wider, 1)))
        sites, memory = self._update(sites, belief, variance, noise, state.memory)
        return state._replace(
            sites=sites,
            memory=memory,
            noise=noise,
            mixed=mixture.blend(state.mixed, belief, evidence - state.evidence),
            last=belief,
            evidence=ops.logaddexp(evidence, state.evidence),
            moved=belief.mean - state.last.mean,
        )

    def result(self, state: State) -> Result:
        """The detector's output, from the state after the last iteration."""
        beliefs = state.first, state.mixed, state.last
        shares = self.constants["first_share"], self.constants["last_share"]
        return mixture.result(self._system, *shares, *beliefs, state.moved)
