"""OAMP (Ma and Ping) and OAMP-Net2 (He, Wen, Jin and Li), as published.

Each alternates a linear MMSE step, whose output r is the symbols plus noise of variance τ², with a
denoiser that knows the constellation. One eigendecomposition serves all iterations.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

from ..backend import ops
from ..backend.ops import Tensor
from ..core import cost
from ..core.alphabet import Alphabet, Prior, join, points_first, split
from ..core.cost import Cost
from ..core.spectrum import Response, Spectrum
from ..core.system import System, negligible
from .mixture import Result
from .oamp import MAX_DIVERGENCE

# A sample has converged when the last iteration moved r by less than this share of τ².
_SETTLED = 1e-2
_LEAST_VARIANCE = 1e-9  # of the estimate's error, which the residual may put below 0


class State(NamedTuple):
    """The state of OAMP-Net2 between two iterations. Each field is [C, K, n]."""

    x: Tensor  # the input of the next linear step
    r: Tensor
    tau: Tensor  # τ²
    estimate: Tensor  # the posterior mean
    moved: Tensor  # |r − previous r|² / τ²


class OAMPNet2:
    """The iterations of OAMP-Net2 on a system.

    `weights` are its γ, θ, φ and ξ, each [iterations]. Without any, it is OAMP. A prior sets its
    start and its denoiser.
    """

    constants: ClassVar = {"settled": _SETTLED, "least_variance": _LEAST_VARIANCE}

    def __init__(self, system: System, alphabet: Alphabet, weights: list[Tensor]) -> None:
        self._system, self._alphabet, self._weights = system, alphabet, weights
        self._active = ops.cast(system.active, system.power.dtype)[:, None, :]
        self._count = ops.maximum(ops.sum(self._active, -1, keepdims=True), 1)
        self._trace = ops.sum(system.power, -1)[:, None, None]
        self._noise, self._tiny = system.noise[:, None, None], negligible(system.noise)
        self._spectrum = Spectrum.of_gram(system)
        self._least_ridge = self._spectrum.uncertainty(system.rounding)[:, None]
        self._prior = None if system.prior is None else points_first(system.prior.logits)

    @staticmethod
    def cost(n: int, m: int, steps: float, denoiser: float) -> Cost:
        """The cost beside G and b, if the denoiser has this cost for a vector."""
        step = 12 * n * n + 4 * n * m + 2 * m + denoiser + 14 * n
        return Cost(cost.eigenvalues(n, vectors=True), steps * step - 4 * n * (n + m))

    def start(self) -> State:
        """The state before the first iteration."""
        zeros, prior = ops.zeros_like(self._system.matched), self._system.prior
        x, ones = zeros if prior is None else join(prior.mean), ops.ones_like(ops.real(zeros))
        return State(x, zeros, ones, x, ones)

    def _mean_diagonal(self, f: Response) -> Tensor:
        """The trace of f(G) over the number of streams that are active."""
        return ops.sum(self._spectrum.diagonal(f) * self._active, -1, keepdims=True) / self._count

    def step(self, k: Tensor, state: State) -> State:
        """The state after iteration k, which is a linear step and the denoiser."""
        gamma, theta = (
            (ops.gather(weight, k) for weight in self._weights[:2]) if self._weights else (1, 1)
        )
        system = self._system
        gradient, residual = system.gradient(state.x), system.misfit(state.x)
        v = (residual[..., None] - system.antennas * self._noise) / (self._trace + self._tiny)
        v = ops.maximum(v, _LEAST_VARIANCE)
        inverse, passed = self._spectrum.filters(ops.maximum(self._noise / v, self._least_ridge))
        squared = Response(passed.value**2, 2 * passed.value * passed.slope)
        noisy = Response(passed.value * inverse.value, (1 - 2 * passed.value) * inverse.value**2)
        gain, power, noise = map(self._mean_diagonal, (passed, squared, noisy))
        gain = ops.maximum(gain, self._tiny)
        r = state.x + ops.times(self._spectrum.apply(inverse, gradient), gamma / gain)
        leak = (1 - theta) ** 2 + theta**2 * ops.maximum(power / gain**2 - 1, 0)
        tau = v * leak + theta**2 * self._noise * noise / gain**2 + ops.zeros_like(state.tau)

        tau = ops.clip(tau, ops.epsilon(tau) ** 2, 1 / self._tiny)
        r, tau = ops.times(r, self._active), ops.where(self._active > 0, tau, 1 / self._tiny)
        posterior = self._alphabet.denoise(split(r), tau[..., None], self._prior)
        estimate = join(posterior.mean)
        if self._weights:
            phi, xi = (ops.gather(weight, k) for weight in self._weights[2:])
        else:  # ξ is the denoiser's mean slope, which leaves it free of divergence
            slope = ops.mean(posterior.variance, -1) / tau * self._active
            xi = ops.minimum(ops.sum(slope, -1, keepdims=True) / self._count, MAX_DIVERGENCE)
            phi = 1 / (1 - xi)
        x = ops.times(estimate - ops.times(r, xi), phi)
        return State(x, r, tau, estimate, ops.abs2(r - state.r) / tau)

    def result(self, state: State) -> Result:
        """The detector's output, from the state after the last iteration."""
        logits = self._alphabet.likelihood(split(state.r), state.tau[..., None])
        change = ops.mean(state.moved, -1) / _SETTLED
        return Result(state.r, state.tau, state.estimate, logits, change)


def without_own_priors(system: System) -> System:
    """The system with n copies of each vector, of which copy i has no prior for stream i.

    K becomes K·n.

    Learned weights, and a step size that all streams share, let a stream's prior leak into its own
    r. So the output for a stream is extrinsic only if it comes from a run without that prior.
    """
    n, dtype, alphabet = system.streams, system.power.dtype, system.alphabet
    assert system.prior is not None and alphabet is not None
    uniform = alphabet.prior(ops.zeros([1, alphabet.bits], dtype))

    def merged(x: Tensor) -> Tensor:
        channels, vectors, _, *rest = ops.dims(x)
        return ops.reshape(x, [channels, vectors * n, *rest])

    def replaced(given: Tensor, none: Tensor) -> Tensor:
        own = ops.reshape(ops.eye(n, dtype=dtype), [n, n] + [1] * (len(none.shape) - 1))
        return merged(given[:, :, None] * (1 - own) + none * own)

    return replace(
        system,
        matched=merged(ops.stack([system.matched] * n, 2)),
        received=merged(ops.stack([system.received] * n, 2)),
        prior=Prior(*map(replaced, system.prior, uniform)),
    )


def own_streams(result: Result, system: System) -> Result:
    """The result with stream i from copy i, after a run on `without_own_priors(system)`."""
    channels, vectors, n = ops.dims(system.matched)

    def own(x: Tensor) -> Tensor:
        return ops.reshape(x, [channels, vectors, n * n, *x.shape[3:]])[:, :, :: n + 1]

    change = ops.max(ops.reshape(result.change, [channels, vectors, n]), -1)
    return Result(
        own(result.x_hat), own(result.no_eff), own(result.estimate), own(result.logits), change
    )
